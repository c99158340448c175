"""Where the searches of a fit begin."""
