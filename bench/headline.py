"""The README's table, which repeats figures from the manual's."""

from bench.tables import number_in


def table(recorded):
    """Its rows, from the tables that the docs record."""

    def row(name, key):
        return next(row for row in recorded[name] if next(iter(row.values())) == key)

    def percent(text):
        return f"{round(100 * number_in(text), 2):g}%"

    def solved(share, ms):
        return f"{percent(share)} right, in {ms} ms"

    def fits(own):
        theirs = solved(own["peer right"], own["peer's ms"])
        return solved(own["right"], own["ms"]), f"SciPy's `curve_fit`: {theirs}"

    def searches(suite, calls, ms, peers):
        def told(own):
            return f"{solved(own[f'{suite}: success'], own[ms])} and {own[calls]} calls"

        best = max(peers, key=lambda peer: number_in(row("compare", peer)[f"{suite}: success"]))
        return told(row("compare", "Adaptive")), f"{peers[best]}: {told(row('compare', best))}"

    stack, costly = row("stacks held out", "all"), row("costly", "Surrogate")["all"]
    loop = number_in(stack["seconds"]) * number_in(stack["x SciPy's speed"])
    names = {
        "lbfgsb_restarts": "L-BFGS-B with restarts",
        "mlsl": "NLopt's MLSL",
        "cma_es": "CMA-ES",
    }
    peers = {
        own["solver"]: names.get(own["solver"], f"`{own['solver']}`")
        for own in recorded["compare"]
        if own["solver"] not in ("Adaptive", "Multistart")
    }
    jobs = {
        "20 everyday fits, no start": fits(row("no-hints everyday", "everyday, held out")),
        "NIST's 27 regressions, no start": fits(row("no-hints NIST", "NIST")),
        "stacks of 20,000 curves, no start": (
            f"{percent(stack['right'])} right, in {stack['seconds']} s",
            f"a loop of SciPy that starts at the truth: {loop:.2g} s",
        ),
        "34 classic test functions, once compiled": searches("the 34", "calls", "ms", peers),
        "20 harder ones, once compiled": searches("the hard 20", "their calls", "their ms", peers),
        "costly functions, 30 calls a variable": (
            f"{percent(costly)} of the targets reached",
            f"SciPy's COBYQA: {percent(row('costly', 'COBYQA')['all'])}",
        ),
    }
    return [{"job": job, "jaxms": ours, "beside it": peer} for job, (ours, peer) in jobs.items()]
