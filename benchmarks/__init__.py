"""Measurements of the product. docs/explanation/benchmarks.md gives their methods and figures."""
