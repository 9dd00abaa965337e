"""One small reader for each log format.

Tables are read by `delimited`, which covers CSV and the W3C logs of CloudFront and IIS. Each vendor's names
for its fields are in `field_names`. This folder may import only `records`, `times` and `values` from `feeds`.
"""
