"""Fetches what the controller orders and what an operator announces, in the backhaul that users leave idle.

`prefetcher` is the way in. It may import `upstream` and what lies below it, but not `cell` or `peers`.
"""
