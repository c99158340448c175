"""What the user's functions return, as flat real numbers."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxms._base.arrays import Array, namespace
from jaxms._space.layout import Layout


@dataclass(frozen=True)
class OutputLayout:
    """How residuals lie in a flat real vector: a complex one as its two parts."""

    real: Layout
    is_complex: tuple[bool, ...]
    is_masked: bool = False  # some rows are 0 because a masked array hides them

    @classmethod
    def of(cls, output: Any, is_masked: bool = False) -> "OutputLayout":
        leaves, structure = jax.tree.flatten(output)
        is_complex = tuple(_kind(leaf) == "c" for leaf in leaves)
        pairs = zip(leaves, is_complex, strict=True)
        return cls(
            Layout(structure, tuple(np.shape(a) + (2,) * c for a, c in pairs)),
            is_complex,
            is_masked,
        )

    def unflatten(self, flat: Array) -> Any:
        pairs = zip(jax.tree.leaves(self.real.unflatten(flat)), self.is_complex, strict=True)
        return self.real.structure.unflatten(
            a[..., 0] + 1j * a[..., 1] if c else a for a, c in pairs
        )


def real_parts(output: Any) -> list[Array]:
    """The leaves, each complex one with a last axis for its real and imaginary parts."""
    return [
        namespace(leaf).stack([leaf.real, leaf.imag], -1) if _kind(leaf) == "c" else leaf
        for leaf in jax.tree.leaves(output)
    ]


def check_output(name: str, output: Any) -> None:
    """Refuse what this function may not return: "fun" one real number, "residuals" any numbers,
    and any other real ones."""
    leaves = jax.tree.leaves(output)
    wanted = {"fun": "one real number", "residuals": "an array of numbers"}.get(
        name, "real numbers"
    )
    count = sum(np.size(leaf) for leaf in leaves)
    if count == 0:
        raise TypeError(f"{name} returned nothing ({output!r}). It must return {wanted}.")
    for leaf in leaves:
        if _kind(leaf) in "OSUM":
            raise TypeError(f"{name} returned {leaf!r}. It must return {wanted}.")
        if _kind(leaf) == "c" and name != "residuals":
            raise TypeError(
                f"{name} returned a complex number. It must return {wanted}: take the absolute "
                "value, or give complex residuals to jaxms.least_squares."
            )
        if np.ma.is_masked(leaf) and name != "residuals":
            raise TypeError(
                f"{name} returned masked values, and the mask would be ignored. Leave those data "
                "out, or return NaN where the function fails."
            )
    if name == "fun" and (output is not leaves[0] or count != 1):
        raise ValueError(
            f"{name} must return a scalar, but returned shape {jax.tree.map(np.shape, output)}. "
            "Reduce it to one number, or give residuals to jaxms.least_squares."
        )


def _kind(leaf: Any) -> str:
    return (
        leaf.dtype if isinstance(leaf, jax.Array | jax.ShapeDtypeStruct) else np.asarray(leaf).dtype
    ).kind
