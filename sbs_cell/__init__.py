"""The data path: an HTTP caching cell and a gateway, which the `sbs-cell` command runs.

It exports no names. It may import `sbs_agent`, but not the solver or the emulator. `service` puts the parts
together, and `cell` is one cell as its handler and its peers see it.
"""
