"""Fetches from the origin, and collapses the requests of users who miss together.

It may import `storage`, `http` and `placement`.
"""
