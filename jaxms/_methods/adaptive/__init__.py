"""The default method, with its sources of starts and its evolution strategy."""
