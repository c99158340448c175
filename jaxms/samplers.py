"""Samplers: where `Multistart` starts its searches, and what `jaxms.sample` returns.

All of them work in the box seen as a unit cube, so the units of the variables play no part.
Subclass `Sampler` to write your own.
"""

from jaxms._methods.multistart.samplers import RBF, BestOfSamples, Draw, Sampler, Sobol, Uniform

__all__ = ["RBF", "BestOfSamples", "Draw", "Sampler", "Sobol", "Uniform"]
