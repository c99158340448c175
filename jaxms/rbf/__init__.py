"""A Gaussian radial basis function network, y(x) = sum_j w_j exp(-|x - c_j|^2 / s_j^2).

Every function is pure, and works under `jax.jit` and `jax.vmap`.
"""

from jaxms.rbf._fit import fit, kmeans
from jaxms.rbf._network import Network, predict

__all__ = ["Network", "fit", "kmeans", "predict"]
