"""The data path: a caching cell and a gateway, run by the `sbs-cell` command. It exports no names."""
