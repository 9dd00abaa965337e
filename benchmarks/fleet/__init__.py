"""A fleet of real agents under `live`: swaps among kills, canaries, and the cost of the hub."""
