"""Measurements of the product. docs/benchmarks.md gives their methods and figures."""
