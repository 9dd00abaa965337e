"""Real HTTP around real cells: an origin of made-up objects, and players that check every byte."""
