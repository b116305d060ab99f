"""From data to a law, and from data to the unknowns of its equation."""
