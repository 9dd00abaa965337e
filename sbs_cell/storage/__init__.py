"""The files that hold a cell's responses, and their index. `placement` decides what is admitted and evicted.

It may import `http` and `placement`.
"""
