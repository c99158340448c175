"""How often a run is right, by its confirmations.

It reads what `bench.adaptive --only suites`, `bench.models --only fits`, `bench.nist` and
`bench.collection` have left in out/, so run those first.
"""

import numpy as np

from bench import common

GROUPS = {"0 or 1": (0, 1), "2": (2, 2), "3 or 4": (3, 4), "5 or more": (5, np.inf)}
GROUPS["3 or more"] = 3, np.inf


def main():
    files = sorted(common.OUT.glob("evidence *.npy"))
    if not files:
        raise SystemExit(__doc__)
    right, confirmations = np.concatenate([np.load(file) for file in files], axis=1)
    rows = []
    for label, (least, most) in GROUPS.items():
        members = (least <= confirmations) & (confirmations <= most)
        rows.append([label, int(members.sum()), members.mean(), common.rate(right[members])])
    common.table("evidence", ["confirmations", "runs", "share of all", "right"], rows)
    rows = []
    for file in files:
        right, confirmations = np.load(file)
        strong = right[confirmations >= GROUPS["3 or more"][0]]
        name = file.stem.removeprefix("evidence ")
        rows.append([name, len(strong), common.rate(strong) if len(strong) else ""])
    common.table("evidence-by-suite", ["suite", "runs with strong evidence", "right"], rows)


if __name__ == "__main__":
    main()
