"""The popularity tracker, which is a Chinese restaurant process (CRP) over counts that fade.

Of the rest of `control`, it may import only `observations` and `tuning`.
"""
