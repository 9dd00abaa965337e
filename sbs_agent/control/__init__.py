"""The controller. It turns observations into decisions, and does no I/O and reads no clock.

`controller` is the way in, and `law` is the paper's Proposition 1. This folder may import only the tables and
the helpers at the top of `sbs_agent`.
"""
