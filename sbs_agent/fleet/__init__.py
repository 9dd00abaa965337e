"""Many agents at once: the fleet file, the check and canary before a swap, and the hub with its page.

It may import `service` and all that `service` may.
"""
