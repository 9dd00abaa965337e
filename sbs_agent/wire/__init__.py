"""The ZeroMQ protocol: its messages, their encoding, addresses, keys and a client's connection.

It may import `control`, whose observations are the messages.
"""
