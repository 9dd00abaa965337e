"""Decides what happens to a request, as a state machine that returns the next step. It does no I/O.

`machine` is the user's side, and `verdict` is what a cell makes of the origin's response. It may import
`source`, `http` and `placement`.
"""
