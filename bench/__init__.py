"""Benchmarks. Run one from the top of the repository, as `python -m bench.speed`."""

import jax

jax.config.update("jax_enable_x64", True)
