"""The figures that several parts of a cell share: its interval, and the limits on every connection."""

DEFAULT_INTERVAL = 10.0  # Seconds between decisions.

# The longest wait between requests, for a request's head, or for a client that neither sends nor reads.
IDLE_SECONDS = 60.0
MAX_FIELD_BYTES, MAX_FIELDS = 16_384, 128  # The bytes in one header field, and the fields in a message.
