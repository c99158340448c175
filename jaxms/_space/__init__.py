"""The user's trees, bounds and constraints, as flat vectors."""
