"""Fits a config to a log and a layout.

It may import `solver`, `config` and `topology`.
"""
