"""Typed messages and their msgpack form. docs/protocol.md is the reference."""
