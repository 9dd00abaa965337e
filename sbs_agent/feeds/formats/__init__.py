"""One small reader for each log format.

`vendors` is the table of what each server and CDN writes. `delimited` reads tables such as CSV, `w3c` the
logs of CloudFront and IIS, and `pattern` a format that the user gives. This folder may import only `records`,
`times`, `values` and `lines` from `feeds`.
"""
