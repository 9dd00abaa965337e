"""The calls between a gateway and a cell, or between two cells: their protocol, client and server.

It may import `cell` and what lies below it, but not `serving`.
"""
