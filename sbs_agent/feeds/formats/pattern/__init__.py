"""Reads a log by the format string in its server's config, which `--pattern` gives.

`syntax` cuts the string into text and variables. `shapes` says what each variable's values look like, and
`lines` matches the lines of the log. This folder may import the rest of `formats`.
"""
