"""Our own policy, `mfg`: emulated cells that obey a controller, in this process or over ZeroMQ.

It may import `policies.base` and `scenario`, but no rival.
"""
