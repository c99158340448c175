"""Speed and memory, as ratios to peers in the same run. Times are the fastest of a few calls."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxms
from bench import common, local_peers, tables
from bench.common import best_seconds, geometric_mean
from jaxms import problems

SIX = ["hansen", "shekel10", "hartman6", "rosenbrock8", "potential5", "sinu16"]
GROWTH = (10**4, 10**5, 10**6)


def ringing(t, height, decay, frequency, *, xp=jnp):
    return height * xp.exp(-decay * t) * xp.sin(frequency * t)


def peak(t, offset, slope, height, centre, width, *, xp=jnp):
    return offset + slope * t + height * xp.exp(-(((t - centre) / width) ** 2))


def decay(t, height, rate, floor, *, xp=jnp):
    return height * xp.exp(-rate * t) + floor


JAX_MODELS = {
    "ringing": (ringing, (2, 0.5, 9)),
    "peak": (peak, (1, 0.2, 3, 1.7, 0.3)),
    "decay": (decay, (3, 0.8, 0.5)),
}


def starts_for(problem, count):
    return np.random.default_rng(0).uniform(*np.transpose(problem.bounds), (count, problem.n))


def searcher(problem, count, **options):
    starts = starts_for(problem, count)
    return functools.partial(jaxms.local_search, problem.fun, problem.bounds, starts, **options)


def with_means(rows, first=1):
    columns = list(zip(*rows, strict=True))[first:]
    return [*rows, ["geometric mean", *[""] * (first - 1), *map(geometric_mean, columns)]]


def with_judged_means(rows):
    """For rows of a name, a peer's seconds, and then our times as ratios to those."""
    *rows, (name, seconds, *ratios) = with_means(rows)
    return [*rows, [name, seconds, *map(tables.time_ratio, ratios)]]


def gradients_left(problem, ends):
    """The largest part of the gradient at each end that no bound holds."""
    ends, (lower, upper) = np.asarray(ends), np.transpose(problem.bounds)
    gradient = np.asarray(jax.jit(jax.vmap(jax.grad(problem.fun)))(ends))
    held = ((ends == lower) & (gradient > 0)) | ((ends == upper) & (gradient < 0))
    return np.nan_to_num(np.abs(np.where(held, 0, gradient)), nan=np.inf).max(axis=1)


def searches(most_starts, peers):
    timed, accuracy = {}, []
    for count in (1024, 16_384):
        rows = []
        for problem in map(problems.get, SIX):
            search = searcher(problem, count)
            ours, ends = best_seconds(search)[0], [search().x]
            rows.append([problem.name, 1e3 * ours])
            for name in peers:
                make, most = local_peers.PEERS[name]
                starts = starts_for(problem, min(count, most, most_starts))
                key = problem.name, name, len(starts)
                if key not in timed:
                    timed[key] = _time_peer(make(problem), starts)
                rows[-1].append(timed[key][0] * count / len(starts) / ours)
                ends.append(timed[key][1])
            if count == 1024:
                left = [gradients_left(problem, x) for x in ends]
                cells = (f"{np.median(g):.0e}, {np.mean(g < 1e-3):.2f}" for g in left)
                accuracy.append([problem.name, *cells])
        header = [f"{count:,} starts", "our ms", *(f"x {name}" for name in peers)]
        tables.keep(f"searches-{count}", header, with_means(rows))
    header = ["median gradient, share below 1e-3", "jaxms", *peers]
    tables.keep("searches-accuracy", header, accuracy)


def _time_peer(search, starts):
    """Its seconds and its ends. Compiled ahead, because there is time for only one run of some."""
    if hasattr(search, "lower"):
        search = search.lower(starts).compile()
    ends, times = [], []
    while sum(times) < 1 and len(times) < 10:
        times.append(common.seconds(lambda: ends.append(np.asarray(search(starts)))))
    return min(times), ends[0]


def floor():
    """A bare loop keeps about one core busy, so one pool is timed too: a mesh of one device."""
    rows, one_device = [], jax.sharding.Mesh(jax.devices()[:1], "devices")
    for problem in map(problems.get, SIX):
        search, both = searcher(problem, 16_384), jax.vmap(jax.value_and_grad(problem.fun), -1, -1)

        @jax.jit
        def bare(x, steps, both=both):
            def step(_, carry):
                value, gradient = both(carry[0])
                return carry[0] - 1e-30 * jnp.clip(gradient, -1, 1), carry[1] + value

            return jax.lax.fori_loop(0, steps, step, (x, jnp.zeros(x.shape[1])))

        runs, least = search(), np.inf
        for width in (8, 64, 1024):
            x, steps = starts_for(problem, width).T, 2**17 // width
            least = min(least, best_seconds(functools.partial(bare, x, steps), 0.1)[0] / 2**17)
        calls, ours = runs.nfev.sum(), best_seconds(search)[0] / runs.nfev.sum()
        alone = best_seconds(searcher(problem, 16_384, mesh=one_device))[0] / calls
        busy = calls / (calls + runs.n_idle)
        rows.append([problem.name, 1e9 * least, 1e9 * ours, ours / least, alone / least, busy])
    header = ["problem", "bare ns a call", "our ns a call", "ratio", "with one pool", "lanes busy"]
    tables.keep("floor", header, with_means(rows))


def calls():
    """Calls from the same 30 starts on each of the paper's problems, and the gradients left."""
    rows = {"jaxms": [], "SciPy L-BFGS-B": []}
    for problem in map(problems.get, problems.PAPER):
        starts = starts_for(problem, 30)
        runs = jaxms.local_search(problem.fun, problem.bounds, starts)
        theirs = list(map(local_peers.scipy_search(problem), starts))
        ends = (runs.x, runs.nfev), ([r.x for r in theirs], [r.nfev for r in theirs])
        for found, (x, nfev) in zip(rows.values(), ends, strict=True):
            found.append([nfev, gradients_left(problem, x)])
    lines = [
        [name, int(nfev.sum()), float(np.median(slope)), float(np.mean(slope < 1e-3))]
        for name, found in rows.items()
        for nfev, slope in [np.swapaxes(found, 0, 1)]
    ]
    tables.keep("calls", ["solver", "calls", "median gradient", "share below 1e-3"], lines)


def whole():
    """Each way of calling it is timed after a first call, which may compile."""
    from bench import peers  # needs NLopt and CMA-ES, which the other parts do not

    ways = ["jaxms, under jit", "jaxms, compiled=True", "jaxms, by default", "NLopt MLSL"]
    seconds, solved = np.zeros(len(ways)), []
    for name in problems.PAPER:
        fun = problems.get(name).fun
        jitted = jax.jit(lambda bounds, seed, fun=fun: jaxms.minimize(fun, bounds, rng=seed))
        for seed in range(3):
            problem = problems.get(name).moved(seed)
            solve = functools.partial(jaxms.minimize, fun, problem.bounds, rng=seed, progress=False)
            solves = [
                functools.partial(jitted, np.array(problem.bounds), seed),
                functools.partial(solve, compiled=True),
                solve,
            ]
            values, theirs = [each().fun for each in solves], peers.run_peer("mlsl", problem, seed)
            seconds += np.array([*map(common.seconds, solves), theirs.seconds]) / 3
            solved.append(problem.solved([*values, theirs.best]))
    ms, ratios = 1e3 * seconds / len(problems.PAPER), map(tables.speed_ratio, seconds[-1] / seconds)
    rows = zip(ways, ms, ratios, map(tables.rate, np.transpose(solved)), strict=True)
    tables.keep("whole", ["solver", "ms a problem", "x MLSL's speed", "success"], list(rows))


def first_calls(name):
    """In a new process: the first call of each, after JAX itself has started up."""
    problem = problems.get(name)
    theirs, starts = local_peers.optimistix_bfgs(problem), starts_for(problem, 1024)
    jax.jit(jnp.cos)(1.0).block_until_ready()
    print(common.seconds(lambda: theirs(starts)))
    print(common.seconds(lambda: jaxms.minimize(problem.fun, problem.bounds, progress=False)))
    print(
        common.seconds(
            lambda: jaxms.minimize(lambda x: problem.fun(x), problem.bounds, progress=False)
        )
    )
    print(common.seconds(searcher(problem, 1024)))


def first_with_a_mesh(name):
    """Likewise with rounds as wide as an accelerator's."""
    problem, mesh = problems.get(name), jax.sharding.Mesh(jax.devices()[:1], "devices")
    options = {"mesh": mesh, "method": jaxms.Adaptive(n_starts=256), "progress": False}
    jax.jit(jnp.cos)(1.0).block_until_ready()
    print(common.seconds(lambda: jaxms.minimize(problem.fun, problem.bounds, **options)))


def first_fits(name):
    """Likewise for a model in JAX. The peer has the same misfit, from starts around the truth."""
    model, truth = JAX_MODELS[name]
    t = np.linspace(0, 4, 60)
    jax.jit(jnp.cos)(1.0).block_until_ready()
    y = model(t, *truth, xp=np) + 0.1 * np.random.default_rng(0).normal(size=len(t))
    bounds = tuple((0, 3 * value) for value in truth)
    problem = problems.Problem(name, lambda p: jnp.sum((model(t, *p) - y) ** 2), bounds)
    theirs, starts = local_peers.optimistix_bfgs(problem), starts_for(problem, 1024)
    print(common.seconds(lambda: theirs(starts)))
    print(common.seconds(lambda: jaxms.curve_fit(model, t, y, progress=False)[0]))


def first():
    rows = []
    for name in SIX:
        theirs, *ours, _ = common.in_new_process("bench.speed", f"first_calls({name!r})")
        ours.append(common.in_new_process("bench.speed", f"first_with_a_mesh({name!r})")[0])
        rows.append([name, theirs, *(seconds / theirs for seconds in ours)])
    header = ["problem", "optimistix s", "minimize", "minimize, shape seen before", "local_search"]
    tables.keep("first-call", [*header, "minimize, with a mesh"], with_judged_means(rows))
    runs = {
        name: common.in_new_process("bench.speed", f"first_fits({name!r})") for name in JAX_MODELS
    }
    rows = [[name, theirs, ours / theirs] for name, (theirs, ours, _) in runs.items()]
    tables.keep("first-fit", ["model", "optimistix s", "curve_fit"], with_judged_means(rows))


def many_starts():
    """Mean times over equal work, taken in turns: a fastest run would favour the short ones."""
    searches = {count: searcher(problems.get("test2n8"), count) for count in GROWTH}
    times = {count: [] for count in GROWTH}
    for _ in range(6):
        for count, search in searches.items():
            times[count] += [common.seconds(search) for _ in range(max(GROWTH) // count)]
    print(*(np.mean(after_compiling) for _, *after_compiling in times.values()))


def many_variables():
    weights = np.linspace(1, 100, 2000)

    def fun(x):
        return jnp.sum(weights * (x - 0.3) ** 2) + 5 * jnp.sum(jnp.cos(x[1:] - x[:-1]))

    problem = problems.Problem("chain", fun, ((-2, 2),) * 2000)
    ours, theirs = searcher(problem, 256), local_peers.scipy_lbfgsb(problem)
    # One run takes long enough for its compilation not to matter.
    print(common.seconds(ours), 32 * _time_peer(theirs, starts_for(problem, 8))[0])


def scale():
    *times, peak = common.in_new_process("bench.speed", "many_starts()")
    rows = [[f"{n:,} starts in 8 variables", t, ""] for n, t in zip(GROWTH, times, strict=True)]
    rows[-1][-1] = peak
    ours, theirs, peak = common.in_new_process("bench.speed", "many_variables()")
    rows += [
        ["256 starts in 2,000 variables", ours, peak],
        ["the same by SciPy, from 8", theirs, ""],
    ]
    tables.keep("scale", ["job", "seconds", "peak GB"], rows)


def crossover():
    rows = []
    for n in (32, 64, 128, 256):
        random = np.random.default_rng(n)
        matrix = np.linalg.qr(random.normal(size=(n, n)))[0] * np.logspace(0, 1.5, n)
        fun = functools.partial(lambda m, x: jnp.sum(jnp.log(jnp.cosh(m @ (x - 0.3)))), matrix)
        rows.append([n])
        for solver in (jaxms.local.BFGS(), jaxms.local.LBFGS()):
            search = searcher(problems.Problem("valley", fun, ((-1, 1),) * n), 32, local=solver)
            rows[-1] += [float(search().nfev.mean()), 1e3 * best_seconds(search)[0] / 32]
    header = ["variables", "BFGS calls", "ms a search", "LBFGS calls", "ms a search"]
    tables.keep("crossover", header, rows)


def one_and_all_devices():
    jax.config.update("jax_num_cpu_devices", 2)
    for devices in (jax.devices()[:1], jax.devices()):
        mesh = jax.sharding.Mesh(devices, "devices")
        print(best_seconds(searcher(problems.get("potential5"), 8192, mesh=mesh), 5)[0])
    print(len(devices))


def devices():
    one, several, count, _ = common.in_new_process("bench.speed", "one_and_all_devices()")
    rows = [[1, one, 1.0], [int(count), several, one / several]]
    tables.keep("devices", ["devices", "seconds", "speed-up"], rows)


PARTS = (searches, floor, calls, whole, first, scale, crossover, devices)

if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS}
    flags = common.parser(__doc__, parts=parts)
    flags.add_argument("--peer-starts", type=int, default=16_384, help="time peers on no more")
    flags.add_argument("--peers", nargs="+", choices=local_peers.PEERS, default=local_peers.PEERS)
    flags = flags.parse_args()
    parts["searches"] = functools.partial(searches, flags.peer_starts, flags.peers)
    for name in flags.only:
        parts[name]()
