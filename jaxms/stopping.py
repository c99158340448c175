"""Stopping rules for `Multistart`. Subclass `Rule` to write your own."""

from jaxms._methods.multistart.stopping import Round, Rule, Variance

__all__ = ["Round", "Rule", "Variance"]
