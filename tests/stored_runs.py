"""The calls behind the checkpoints in `data/`.

`python stored_runs.py FOLDER` writes one for each with whichever jaxms is installed, and with
`--x64-off` those of `WITH_X64_OFF`. The files of a release are never written again.
"""

import functools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxms
from jaxms import local, samplers

BOX = [(-5, 5)] * 2
TIMES = np.linspace(0, 4, 20)
SIGNAL = np.exp(-0.5 * TIMES) * np.sin(7 * TIMES) + 0.01 * np.cos(50 * TIMES)
FEW = jaxms.Capacity(64, 32, 32)


def ripples(x, xp=jnp):
    return xp.sum(xp.sin(3 * x) + 0.1 * x**2)


def misfit(p, y, xp=jnp):
    return xp.exp(-p["decay"] * TIMES) * xp.sin(p["omega"] * TIMES) - y


def stop_in_round_two(result):
    if result.nit == 2:
        raise StopIteration


def minimizing(fun=ripples, bounds=BOX, **options):
    return lambda **limits: jaxms.minimize(fun, bounds, **options, **limits)


def fitting(fun):
    lower, upper = {"decay": 1e-2, "omega": 0}, {"decay": 10, "omega": 12}
    bounds = jaxms.Bounds(lower, upper, {"decay": True, "omega": False})
    return lambda **limits: jaxms.least_squares(fun, bounds, (SIGNAL,), capacity=FEW, **limits)


def multistart(sampler, **options):
    return minimizing(method=jaxms.Multistart(sampler, max_rounds=8), capacity=FEW, **options)


SLOPED = jaxms.blackbox(lambda x: (ripples(x, np), 3 * np.cos(3 * x) + 0.2 * x), jac=True)
STEPPED = jaxms.blackbox(lambda x: ripples(x, np) + 1e-3 * np.sin(1e9 * x).sum())
RING = jaxms.Constraint(lambda x: x @ x, 0.1, 9)

# Each call, and what cuts it short.
RUNS = {
    "adaptive": (minimizing(), {"max_evals": 250}),
    "finished": (minimizing(), {}),
    "x0": (minimizing(x0=np.linspace(-4, 4, 12).reshape(6, 2), capacity=FEW), {"max_evals": 45}),
    "float32": (minimizing(bounds=np.float32(BOX), capacity=FEW), {"max_evals": 250}),
    "constrained": (minimizing(constraints=RING, capacity=FEW), {"max_evals": 300}),
    "rbf": (multistart(samplers.RBF(100)), {"max_evals": 400}),
    "untrained": (multistart(samplers.BestOfSamples(100)), {"max_evals": 50}),
    "sobol-lbfgs": (multistart(samplers.Sobol(), local=local.LBFGS()), {"max_evals": 300}),
    "optax": (
        multistart(samplers.Uniform(), local=local.Optax(optax.sgd(0.1))),
        {"max_evals": 400},
    ),
    "jax-scipy": (
        multistart(samplers.Uniform(), local=local.JaxScipyBFGS()),
        {"callback": stop_in_round_two},
    ),
    "fit": (fitting(misfit), {"max_evals": 250}),
    "blackbox-fit": (fitting(jaxms.blackbox(lambda p, y: misfit(p, y, np))), {"max_evals": 400}),
    "blackbox-jac": (minimizing(SLOPED, capacity=FEW), {"max_evals": 250}),
    "blackbox-noisy": (minimizing(STEPPED, capacity=FEW), {"max_evals": 700}),
}


def curve_fitting(xp):
    def ringing(t, decay, omega):
        return xp.exp(-decay * t) * xp.sin(omega * t)

    def call(**limits):
        options = {"bounds": (0, 12), "capacity": FEW}
        return jaxms.curve_fit(ringing, TIMES, SIGNAL, [1, 6.5], **options, **limits).result

    return call


def by_surrogate(max_evals=40, **limits):
    box = jaxms.blackbox(lambda x: ripples(x, np))
    return jaxms.minimize(box, BOX, method=jaxms.Surrogate(), max_evals=max_evals, **limits)


def told_by_hand(checkpoint):
    return jaxms.AskTell(BOX, checkpoint=checkpoint)


# Those that version 1 could not make.
LATER_RUNS = {
    "robust-fit": (functools.partial(fitting(misfit), loss="cauchy"), {"max_evals": 250}),
    "curve-fit-jax": (curve_fitting(jnp), {"max_evals": 250}),
    "curve-fit-numpy": (curve_fitting(np), {"max_evals": 400}),
    "surrogate": (by_surrogate, {"max_evals": 20}),
}

# With x64 off, which made float32 runs of them all in the release that wrote `version-2-float32`.
TENTHS = [(-4.9, 5.1)] * 2  # float32 rounds them
PLAIN = jaxms.blackbox(lambda x: ripples(x, np))
WITH_X64_OFF = {
    "adaptive": (minimizing(bounds=TENTHS, x0=[0.3, 1.1], capacity=FEW), {"max_evals": 250}),
    "finished": (minimizing(capacity=FEW), {}),
    "blackbox": (minimizing(PLAIN, TENTHS, capacity=FEW), {"max_evals": 700}),
    "blackbox-finished": (minimizing(PLAIN, capacity=FEW), {}),
    **{name: RUNS[name] for name in ("constrained", "rbf", "fit", "blackbox-fit")},
    **{name: LATER_RUNS[name] for name in ("curve-fit-jax", "curve-fit-numpy", "surrogate")},
}


def beam(**options):
    """With x64 off, 9dcfdbe allowed this limit to be missed by all of it."""
    stiff = jaxms.Constraint(lambda x: x[0] * x[1] ** 3 / 12, 8e-6, None)
    sizes = [(0.001, 0.2), (0.01, 0.2)]
    return jaxms.minimize(lambda x: x[0] * x[1], sizes, constraints=stiff, capacity=FEW, **options)


if __name__ == "__main__":
    folder, is_x64 = Path(sys.argv[1]), "--x64-off" not in sys.argv
    jax.config.update("jax_enable_x64", is_x64)
    for name, (call, limits) in (RUNS | LATER_RUNS if is_x64 else WITH_X64_OFF).items():
        call(**limits, checkpoint=folder / f"{name}.npz")
    if not is_x64:
        beam(checkpoint=folder / "beam.npz")
    if is_x64:
        finished = curve_fitting(np)(checkpoint=folder / "curve-fit-finished.npz")
        finished.save(folder / "result.npz")
    study = told_by_hand(folder / "ask-tell.npz")
    points = study.ask(8)
    study.tell(points[:6], [ripples(x, np) for x in points[:6]])
