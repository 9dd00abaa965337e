"""The control core: no I/O and no clock."""
