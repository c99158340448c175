"""Telling whether a black box is still the one of a checkpoint. No text can, so it is called."""

from collections.abc import Callable

import numpy as np

# An output may differ by this share of its own scale, or of the largest that was stored, as on
# another machine. One that is called so many more times shows its noise, and may differ by this
# many times their range: the best point was the luckiest of many.
_OF_ITS_SCALE, _OF_THE_LARGEST = 1e-6, 1e-12
_REPEATS, _RANGES = 3, 30


def difference(
    call: Callable[[np.ndarray], np.ndarray], points: np.ndarray, then: np.ndarray, residuals: int
) -> str | None:
    """What shows that `call` did not give these outputs, of which so many are residuals."""
    now = call(points)
    if now.shape != then.shape:
        return f"one that gave {then.shape[1]} numbers, where this one gives {now.shape[1]}"
    size = np.nan_to_num(abs(then), posinf=0)
    size[:, :residuals] = size[:, :residuals].max(axis=1, keepdims=True, initial=0)
    scale = np.fmin(size, np.ptp(then, axis=0)) if len(then) > 1 and not residuals else size
    tolerances = _OF_ITS_SCALE * scale + _OF_THE_LARGEST * size.max(axis=0)
    for point, old, new, tolerance in zip(points, then, now, tolerances, strict=True):
        differs = ~np.isclose(new, old, 0, tolerance, equal_nan=True)
        if not differs.any():
            continue
        tries = np.vstack([new, call(np.tile(point, (_REPEATS, 1)))])[:, differs]
        tries = tries[np.isfinite(tries).all(axis=1)]
        gap = np.linalg.norm(tries - old[differs], axis=1).min(initial=np.inf)
        noise = np.linalg.norm(np.ptp(tries, axis=0)) if len(tries) else 0
        if not gap <= _RANGES * noise + np.linalg.norm(tolerance[differs]):
            return gave(old[differs][0], new[differs][0])
    return None


def gave(then: float, now: float) -> str:
    return f"one that gave {then} at a stored point, where this one gives {now}"
