"""NIST's 27 certified nonlinear regressions, fitted with no starting values.

Each parameter's box runs from 0 to ten times the larger of NIST's two starts, on the side of the
certified sign. The data are at https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml.
"""

import functools
import re
from collections.abc import Callable
from inspect import Parameter, Signature
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxms
from bench import common, tables


def _ratio(xp, b, x):
    cut = len(b) // 2 + 1
    above, below = (sum(c * x**i for i, c in enumerate(part)) for part in (b[:cut], b[cut:]))
    return above / (1 + x * below)


def _cycles(xp, b, x):
    waves = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    return b[0] + sum(
        c * xp.cos(2 * np.pi * x / t) + s * xp.sin(2 * np.pi * x / t) for t, c, s in waves
    )


def _peaks(xp, b, x):
    peaks = (b[i] * xp.exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    return b[0] * xp.exp(-b[1] * x) + sum(peaks)


MODELS = {
    "Bennett5": lambda xp, b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda xp, b, x: b[0] * (1 - xp.exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda xp, b, x: xp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda xp, b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda xp, b, x: b[0] / b[1] * xp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": _peaks,
    "Hahn1 Kirby2 Thurber": _ratio,
    "Lanczos1 Lanczos2 Lanczos3": lambda xp, b, x: sum(
        b[i] * xp.exp(-b[i + 1] * x) for i in (0, 2, 4)
    ),
    "MGH09": lambda xp, b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda xp, b, x: b[0] * xp.exp(b[1] / (x + b[2])),
    "MGH17": lambda xp, b, x: b[0] + b[1] * xp.exp(-x * b[3]) + b[2] * xp.exp(-x * b[4]),
    "Misra1b": lambda xp, b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda xp, b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda xp, b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda xp, b, x1, x2: b[0] - b[1] * x1 * xp.exp(-b[2] * x2),
    "Rat42": lambda xp, b, x: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
    "Rat43": lambda xp, b, x: b[0] / (1 + xp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda xp, b, x: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / np.pi,
}


class Case(NamedTuple):
    residuals: Callable
    bounds: np.ndarray
    x: np.ndarray
    stderr: np.ndarray
    squares: float
    model: Callable  # as `curve_fit` takes it
    data: tuple

    def is_fitted(self, squares, single=False):
        return squares <= self.squares * (1 + (1e-2 if single else 1e-6)) + (
            1e-11 if single else 1e-20
        )


def read(path, xp=jnp):
    text = path.read_text()
    model = next(model for names, model in MODELS.items() if path.stem in names.split())
    rows = np.array([line.split() for line in re.findall(r"^ +b\d+ += (.*)", text, re.M)], float)
    y, *x = np.loadtxt(text.rpartition("\nData:")[2].splitlines()[1:]).T
    y = np.log(y) if path.stem == "Nelson" else y
    reach = 10 * np.abs(rows[:, :2]).max(axis=1) * np.sign(rows[:, 2])
    squares = float(re.search(r"Residual Sum of Squares: +(\S+)", text)[1])

    def curve(x, *b):
        return model(xp, b, *np.atleast_2d(x))

    names = ["x", *(f"b{i + 1}" for i in range(len(rows)))]
    curve.__signature__ = Signature([Parameter(name, Parameter.POSITIONAL_ONLY) for name in names])
    bounds, data = np.sort(np.c_[0 * reach, reach]), (np.squeeze(x), y)
    return Case(lambda b: model(xp, b, *x) - y, bounds, *rows[:, 2:].T, squares, curve, data)


def scipy_fits(case, seeds):
    """Whether the best of 20 uniform starts fits, for each seed."""
    residuals, jacobian = jax.jit(case.residuals), jax.jit(jax.jacfwd(case.residuals))

    def squares(start):
        try:
            return 2 * optimize.least_squares(residuals, start, jacobian, case.bounds.T).cost
        except ValueError:  # not finite at the start
            return np.inf

    size = 20, len(case.bounds)
    draws = (np.random.default_rng(seed).uniform(*case.bounds.T, size) for seed in range(seeds))
    return [any(case.is_fitted(squares(start)) for start in starts) for starts in draws]


def main():
    flags = common.parser(__doc__, seeds=10)
    flags.add_argument("folder", type=Path, help="holds the .dat files")
    flags.add_argument("--scipy", action="store_true", help="run SciPy from 20 starts too")
    flags.add_argument("--float32", action="store_true", help="and judge fits to 1%%")
    flags = flags.parse_args()
    jax.config.update("jax_enable_x64", not flags.float32)
    solve = functools.partial(jaxms.least_squares, dtype=np.float32 if flags.float32 else None)
    common.keep_compiled_code()
    rows, fitted, confirmations = [], [], []
    for path in sorted(flags.folder.glob("*.dat")):
        case = read(path)
        fits = [solve(case.residuals, case.bounds, rng=s) for s in range(flags.seeds)]
        fitted.append([case.is_fitted(fit.fun, flags.float32) for fit in fits])
        confirmations += [fit.confirmations for fit in fits]
        # Sorted, because the terms of some models can swap. A period can also have an alias that
        # fits just as well, and has errors of its own.
        same = [f for f in fits if np.allclose(np.sort(f.x), np.sort(case.x), rtol=1e-3, atol=0)]
        errors = [np.sort(f.stderr) / np.sort(case.stderr) - 1 for f in same]
        digits = float(-np.log10(np.abs(errors).max())) if errors else ""
        scipy = float(np.mean(scipy_fits(case, flags.seeds))) if flags.scipy else ""
        calls = float(np.mean([fit.nfev for fit in fits]))
        rows.append([path.stem, float(np.mean(fitted[-1])), calls, digits, scipy])
    if not rows:
        raise SystemExit(f"There are no .dat files in {flags.folder}.")
    if not flags.float32:
        common.keep_evidence("NIST", fitted, confirmations)
    header, single = ["data", "fitted", "calls"], "-float32" * flags.float32
    tables.keep(f"nist{single} by fit", [*header, "digits of stderr", "SciPy fitted"], rows)
    total = [f"all {len(rows)}", tables.rate(fitted), np.mean([row[2] for row in rows])]
    tables.keep(f"nist{single}", header, [total])


if __name__ == "__main__":
    main()
