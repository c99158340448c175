"""NIST's 27 certified nonlinear regressions, fitted with no starting values.

Each parameter's box runs from 0 to ten times the larger of NIST's two starts, on the side of the
certified sign. The data are at https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, pi, sin
from scipy import optimize

import jaxms
from bench import common


def _ratio(b, x):
    cut = len(b) // 2 + 1
    return jnp.polyval(b[:cut][::-1], x) / (1 + x * jnp.polyval(b[cut:][::-1], x))


def _cycles(b, x):
    waves = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves)


def _peaks(b, x):
    peaks = (b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(peaks)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": _peaks,
    "Hahn1 Kirby2 Thurber": _ratio,
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / pi,
}


class Case(NamedTuple):
    residuals: Callable
    bounds: np.ndarray
    x: np.ndarray
    stderr: np.ndarray
    squares: float

    def is_fitted(self, squares):
        return squares <= self.squares * (1 + 1e-6) + 1e-20


def read(path):
    text = path.read_text()
    model = next(model for names, model in MODELS.items() if path.stem in names.split())
    rows = np.array([line.split() for line in re.findall(r"^ +b\d+ += (.*)", text, re.M)], float)
    y, *x = np.loadtxt(text.rpartition("\nData:")[2].splitlines()[1:]).T
    y = np.log(y) if path.stem == "Nelson" else y
    reach = 10 * np.abs(rows[:, :2]).max(axis=1) * np.sign(rows[:, 2])
    squares = float(re.search(r"Residual Sum of Squares: +(\S+)", text)[1])
    return Case(
        lambda b: model(b, *x) - y, np.sort(np.c_[0 * reach, reach]), *rows[:, 2:].T, squares
    )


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
    flags = flags.parse_args()
    common.keep_compiled_code()
    rows, fitted = [], []
    for path in sorted(flags.folder.glob("*.dat")):
        case = read(path)
        fits = [jaxms.least_squares(case.residuals, case.bounds, rng=s) for s in range(flags.seeds)]
        fitted.append([case.is_fitted(fit.fun) for fit in fits])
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
    rows.append(["all", common.rate(fitted), float(np.mean([row[2] for row in rows])), "", ""])
    common.table("nist", ["data", "fitted", "calls", "digits of stderr", "SciPy fitted"], rows)


if __name__ == "__main__":
    main()
