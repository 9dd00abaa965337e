"""The requests that the emulator plays: made-up demand, probes of it, and how a log is laid on the cells.

It imports nothing else of the emulator.
"""
