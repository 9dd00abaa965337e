"""The limits that hold on every connection, whether to a user, a peer or the origin."""

IDLE_SECONDS = 60.0  # Between requests, for a request's head, and for a client that neither sends nor reads.
MAX_FIELD_BYTES, MAX_FIELDS = 16_384, 128  # Of the header fields in one message.
