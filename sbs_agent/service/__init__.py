"""The asyncio agent: sockets, keys, hot swap, saved state and metrics."""
