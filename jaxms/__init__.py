"""Global optimisation in JAX: batched multistart, guided by an RBF network."""
