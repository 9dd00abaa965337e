"""Serves users, in cells and gateways alike. It gathers each response from the cells in range.

It may import every other folder of `sbs_cell` but `announce`.
"""
