"""One small reader for each log format.

`delimited` reads tables such as CSV, and `w3c` the logs of CloudFront and IIS. Each vendor's names for its
fields are in `field_names`. This folder may import only `records`, `times` and `values` from `feeds`.
"""
