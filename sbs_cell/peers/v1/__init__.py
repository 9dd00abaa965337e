"""Version 1 of the peer protocol, which lets this release work beside cells and gateways of earlier ones.

Of the rest of `peers`, it may import only `protocol`.
"""
