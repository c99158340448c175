"""The only place where the user's functions are called."""
