"""The experiments of Kim et al., rerun: `sbs-emulate paper`."""
