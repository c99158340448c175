"""What a run gives back: the types, and how they are built, shown and stored."""
