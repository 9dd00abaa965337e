"""Where the cells are, which of them each user reaches, and at what radio rate.

It imports nothing else of `precompute`.
"""
