"""The operator's side of `sbs-cell prefetch`: it reads URLs and manifests, and announces objects to a fleet.

`command` is the way in. It may import the messages of `prefetch` and the HTTP client.
"""
