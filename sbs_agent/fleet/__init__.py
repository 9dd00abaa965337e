"""Many cells at once: the fleet file, commands on all its agents, and the hub."""
