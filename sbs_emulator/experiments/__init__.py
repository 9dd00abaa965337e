"""The `paper` command, which reruns the paper's experiments and checks its claims.

Only `cli` imports it. It may import `reports` and `processes`.
"""
