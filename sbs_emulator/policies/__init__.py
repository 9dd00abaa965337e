"""Caching policies, one to a file."""
