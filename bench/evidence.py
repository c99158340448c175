"""How often a run is right, by its confirmations.

It reads what the other benchmarks have left in out/, so run those first: `bench.adaptive`,
`bench.models`, `bench.no_hints`, `bench.nist` and `bench.collection`.
"""

import numpy as np

from bench import tables

GROUPS = {"0 or 1": (0, 1), "2": (2, 2), "3 or 4": (3, 4), "5 or more": (5, np.inf)}
GROUPS["3 or more"] = 3, np.inf
POOLED = {"model": "real models", "no hints": "fits with no hints", "hard": "the hard suite"}


def main():
    files = sorted(tables.OUT.glob("evidence *.npy"))
    if not files:
        raise SystemExit(__doc__)
    right, confirmations = np.concatenate([np.load(file) for file in files], axis=1)
    rows = []
    for label, (least, most) in GROUPS.items():
        members = (least <= confirmations) & (confirmations <= most)
        rows.append([label, int(members.sum()), members.mean(), tables.rate(right[members])])
    tables.keep("evidence", ["confirmations", "runs", "share of all", "right"], rows)
    by_suite, rows = {}, []
    for file in files:
        name = file.stem.removeprefix("evidence ")
        name = next((suite for start, suite in POOLED.items() if name.startswith(start)), name)
        by_suite.setdefault(name, []).append(np.load(file))
    for name, parts in by_suite.items():
        right, confirmations = np.concatenate(parts, axis=1)
        strong = right[confirmations >= GROUPS["3 or more"][0]]
        rows.append([name, len(right), len(strong), tables.rate(strong) if len(strong) else ""])
    tables.keep("evidence-by-suite", ["suite", "runs", "with strong evidence", "right"], rows)


if __name__ == "__main__":
    main()
