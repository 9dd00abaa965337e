"""The `estimate` command, which says what `sbs-cell` would save on an operator's log.

Only `cli` imports it. It may import `commands` and all that they may.
"""
