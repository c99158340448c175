"""A run: its state, the two steps of a round, and the drivers that repeat them."""
