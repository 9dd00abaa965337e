"""The rules of HTTP caching: what may be stored, freshness, revalidation and ranges. It does no I/O.

It may import only `placement`.
"""
