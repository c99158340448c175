"""The method for costly objectives: multistart on a surface that is fitted to every call."""
