"""The policies with which ours is compared.

They may import `policies.base` and `scenario`, but not our controller.
"""
