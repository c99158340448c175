"""Repeating rounds: from Python, with limits, progress and checkpoints, or under a trace."""
