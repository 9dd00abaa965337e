"""Real cells over real HTTP: what they save, and what they endure."""
