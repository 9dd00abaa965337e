"""Starts agents and cells as child processes, which never outlive the emulator.

It imports nothing else of the emulator.
"""
