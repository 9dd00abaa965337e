"""An origin and players, for running real cells over HTTP on one machine.

It may import `processes` and `scenario`.
"""
