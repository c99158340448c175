"""Methods: which points to try and where to start, round by round."""
