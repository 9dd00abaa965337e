"""The two games, `paper` and `offload`, and the numerical methods that they share. It does no I/O.

It may import `config`, and Proposition 1 from `sbs_agent.control.law`.
"""
