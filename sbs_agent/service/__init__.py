"""The asyncio agent, which puts one controller behind its sockets. It also swaps tables and saves state.

It may import `wire`, `control` and `ui`.
"""
