"""Fit an `offload` config to a log and a layout."""
