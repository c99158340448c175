"""The command's flags, and the objects that they stand for."""

import argparse
from typing import Any, NoReturn

import jaxms
from jaxms import samplers

_SAMPLERS = {
    "rbf": samplers.RBF,
    "uniform": samplers.Uniform,
    "sobol": samplers.Sobol,
    "best-of-samples": samplers.BestOfSamples,
}
# Each method, and the flags that it takes.
_METHODS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "adaptive": (jaxms.Adaptive, ("n_starts", "effort")),
    "multistart": (jaxms.Multistart, ("n_starts", "sampler", "max_rounds")),
    "surrogate": (jaxms.Surrogate, ()),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if "expected one argument" in message:
            message += " (write a value that starts with a minus as --flag=-5)"
        raise ValueError(message)


def parse(argv: list[str] | None) -> argparse.Namespace:
    # Without abbreviations, a new flag cannot break a script.
    parser = _Parser(prog="jaxms", description="Global optimisation in JAX.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"jaxms {jaxms.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="list the test problems")
    solve = commands.add_parser("solve", help="minimise a function", allow_abbrev=False)

    add = solve.add_argument_group("problem").add_argument
    add("problem", metavar="PROBLEM", help="a name from `jaxms list`, or FILE.py:FUNCTION")
    add(
        "--bounds",
        help="LOW:HIGH, LOW: or LOW:HIGH:log for each variable, as in --bounds=-5:5,0:",
    )
    add("--x0", help="a point to search from first, as in --x0=1,2")
    add("--blackbox", action="store_true", help="the function is NumPy code, not JAX")
    add("--least-squares", action="store_true", help="the function returns residuals")
    add("--precision", choices=["float32", "float64"], default="float64", help="default: float64")

    add = solve.add_argument_group("method").add_argument
    add("--method", choices=list(_METHODS), default="adaptive", help="default: adaptive")
    add("--rng", type=int, default=0, metavar="N", help="the seed; default: 0")
    add("--n-starts", type=float, metavar="N", help="searches a round")
    add("--effort", type=float, help="adaptive: how long to go on without a gain; default: 1")
    add("--sampler", choices=list(_SAMPLERS), help="multistart; default: rbf")
    add("--max-rounds", type=float, metavar="N", help="multistart; default: 100")

    add = solve.add_argument_group("limits").add_argument
    add("--max-evals", type=float, metavar="N", help="a cap on the calls")
    add("--max-time", type=float, metavar="SECONDS", help="a cap on the time")
    add("--target", type=float, metavar="VALUE", help="stop at a value this low")

    add = solve.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the result as JSON")
    add("--plot", metavar="FILE", help="draw the run, as in --plot run.png")
    add("--save", metavar="FILE", help="save the result for jaxms.load")
    add("--checkpoint", metavar="FILE", help="save the run as it goes, and resume from there")
    add("--no-cache", action="store_true", help="do not keep compiled code on disk")
    return parser.parse_args(argv)


def method(flags: argparse.Namespace) -> Any:
    names = ("n_starts", "effort", "sampler", "max_rounds")
    given = {name: getattr(flags, name) for name in names if getattr(flags, name) is not None}
    kind, own = _METHODS[flags.method]
    for name in given:
        if name not in own:
            raise ValueError(f"--{name.replace('_', '-')} is not for --method {flags.method}.")
    if "sampler" in given:
        given["sampler"] = _SAMPLERS[given["sampler"]]()
    return kind(**given)


def bounds(text: str) -> jaxms.Bounds:
    limits, log = [], []
    for item in text.split(","):
        parts = [part.strip() for part in item.split(":")]
        log.append(parts[2:] == ["log"])
        if len(parts) != 2 + log[-1]:
            raise ValueError(f"--bounds: {item!r} is not LOW:HIGH. Write --bounds=-5:5,0:10.")
        limits.append(numbers("--bounds", [parts[0] or "-inf", parts[1] or "inf"]))
    return jaxms.Bounds([low for low, _ in limits], [high for _, high in limits], log)


def numbers(flag: str, texts: list[str]) -> list[float]:
    try:
        # Text pasted from a document often has a typographic minus.
        return [float(text.replace("\N{MINUS SIGN}", "-")) for text in texts]
    except ValueError as error:
        raise ValueError(f"{flag}: {error}.") from None
