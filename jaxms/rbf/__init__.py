"""A Gaussian radial basis function network, y(x) = sum_j w_j exp(-|x - c_j|^2 / s_j^2).

`Surrogate` uses a surface of another kind, with a unit at every point: see `fit_surface`.
Every function is pure, and works under `jax.jit` and `jax.vmap`.
"""

from jaxms.rbf._fit import fit, kmeans
from jaxms.rbf._network import Network, predict
from jaxms.rbf._surface import Surface, fit_surface, surface_spread, surface_values

__all__ = [
    "Network",
    "Surface",
    "fit",
    "fit_surface",
    "kmeans",
    "predict",
    "surface_spread",
    "surface_values",
]
