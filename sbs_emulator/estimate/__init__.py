"""`sbs-emulate estimate`: what `sbs-cell` would save on an operator's own logs."""
