"""Which cell holds which stripe, and what a full disk admits and evicts. It does no I/O.

The emulator runs this very code. It imports nothing else of `sbs_cell`.
"""
