"""Fits a config to a log and a layout."""
