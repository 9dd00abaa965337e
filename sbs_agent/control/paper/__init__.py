"""Algorithm 1 on `paper` tables, as the paper writes it.

It may import `law`, `plan`, `unit` and the tracker, but not `offload` or the saved state.
"""
