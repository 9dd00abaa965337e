"""The results of a run, as a table, as JSON and as an HTML page.

It may import `scoring` and `scenario`.
"""
