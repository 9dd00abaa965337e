"""Endurance runs against real agent processes: `python -m benchmarks.soak [name]`."""
