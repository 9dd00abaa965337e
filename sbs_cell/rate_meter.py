"""Measures the rate of the links to users, which the agent takes for the radio rate."""


class RateMeter:
    """How fast clients take bytes, lately against usually.

    Only a write that had to wait measures the link.
    """

    LEAST_WAIT = 0.005  # Seconds. A shorter one is a turn of the event loop.
    MEMORY = 100  # Intervals in the usual rate.
    BOUND = 4.0  # One odd client must not open or stop all prefetching.

    def __init__(self) -> None:
        self._bytes = self._seconds = self._usual_bytes = self._usual_seconds = 0.0

    def note(self, size: int, seconds: float) -> None:
        if seconds >= self.LEAST_WAIT:
            self._bytes += size
            self._seconds += seconds

    def close_interval(self) -> float:
        """The interval's rate over the usual one; 1 if the link never held anything up."""
        if not self._bytes:
            return 1.0
        self._usual_bytes += self._bytes - self._usual_bytes / self.MEMORY
        self._usual_seconds += self._seconds - self._usual_seconds / self.MEMORY
        ratio = (self._bytes / self._seconds) / (self._usual_bytes / self._usual_seconds)
        self._bytes = self._seconds = 0.0
        return min(max(ratio, 1 / self.BOUND), self.BOUND)
