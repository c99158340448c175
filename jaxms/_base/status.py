"""Why a run, or one local search, ended. The numbers are stored in files and never change."""

from jaxms._base.enums import IntEnum


class Status(IntEnum):
    """Why a run ended. The first three are successes."""

    CONVERGED = 0
    TARGET = 1
    MAX_ROUNDS = 2
    MAX_EVALS = 3
    MAX_TIME = 4
    CALLBACK = 5
    INTERRUPTED = 6
    NO_FINITE_VALUE = 7
    INFEASIBLE = 8
    INVALID_INPUT = 9
    RUNNING = 10
    UNBOUNDED = 11


class SearchStatus(IntEnum):
    """Why a local search ended. Only converged searches count as minima."""

    CONVERGED = 0
    OUTCLASSED = 1
    MAX_STEPS = 2
    STALLED = 3
    NOT_FINITE = 4
    INFEASIBLE = 5
    UNFINISHED = 6
    INVALID_INPUT = 7
    RETURNED = 8


MESSAGES = {
    Status.CONVERGED: "Stopped by the method's own rule: more searching brought no gain.",
    Status.TARGET: "Reached the target value.",
    Status.MAX_ROUNDS: "Ran all the rounds that the method was given.",
    Status.MAX_EVALS: "Cut short by max_evals; x is the best point so far. Raise it to go on.",
    Status.MAX_TIME: "Cut short by max_time; x is the best point so far. Raise it to go on.",
    Status.CALLBACK: "Stopped by the callback; x is the best point so far.",
    Status.INTERRUPTED: "Interrupted by Ctrl-C or an exception; x is the best point so far.",
    Status.NO_FINITE_VALUE: (
        "No finite value was found: the objective was NaN or infinite at every point tried. "
        "Check it and its args at a point inside the bounds, or narrow the bounds."
    ),
    Status.INFEASIBLE: (
        "No feasible point was found; x has the least violation. Check that the constraints "
        "can hold together inside the bounds, or search for longer."
    ),
    Status.INVALID_INPUT: (
        "A traced input was invalid, so nothing was evaluated. Check that the limits are "
        "in order, above 0 on a log scale, that x0 is inside them and max_evals is positive."
    ),
    Status.RUNNING: "Still running; x is the best point so far.",
    Status.UNBOUNDED: (
        "The objective falls without end along an open side, so it has no minimum. Check its "
        "sign, or give limits."
    ),
}
