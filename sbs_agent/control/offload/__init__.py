"""The planner for `offload` tables, and what it learns about its own cell.

It may import `law`, `plan`, `unit`, `tuning` and the tracker, but not `paper` or the saved state.
"""
