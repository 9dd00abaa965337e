"""Measures the rate of the links to users. The agent loop reports it to the agent as the radio rate."""


class RateMeter:
    """Compares how fast clients took bytes in this interval with how fast they usually do.

    Only writes that had to wait are counted, because the others say nothing about the link.
    """

    LEAST_WAIT = 0.005  # Seconds. A shorter wait is only a turn of the event loop.
    MEMORY = 100  # The usual rate is an average over about this many intervals.
    BOUND = 4.0  # Limits the ratio, so that one odd client cannot start or stop all prefetching.

    def __init__(self) -> None:
        self._bytes = self._seconds = self._usual_bytes = self._usual_seconds = 0.0

    def note(self, size: int, seconds: float) -> None:
        if seconds >= self.LEAST_WAIT:
            self._bytes += size
            self._seconds += seconds

    def close_interval(self) -> float:
        """End the interval, and return its rate divided by the usual rate, or 1 if no write had to wait."""
        if not self._bytes:
            return 1.0
        self._usual_bytes += self._bytes - self._usual_bytes / self.MEMORY
        self._usual_seconds += self._seconds - self._usual_seconds / self.MEMORY
        ratio = (self._bytes / self._seconds) / (self._usual_bytes / self._usual_seconds)
        self._bytes = self._seconds = 0.0
        return min(max(ratio, 1 / self.BOUND), self.BOUND)
