"""Many cells at once: the fleet file that lists them."""
