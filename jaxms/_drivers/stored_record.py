"""The durable part of a checkpoint: a record as named arrays, with no empty slots.

These names are the file format. They must outlive any change to the engine's own layout.
"""

from typing import Any

import numpy as np

from jaxms._base.packed import Packed
from jaxms._engine.minima import Minima
from jaxms._engine.record import Record, empty_record
from jaxms._engine.state import OuterState


def encode_record(outer: OuterState) -> dict[str, np.ndarray]:
    record, minima = outer.record, outer.record.minima
    is_minimum, is_round = minima.hits.total > 0, record.rounds.index > 0
    parts = {
        "best": record.best.fields(),
        "searches": record.searches[record.searches.calls > 0].fields(),
        "minima": minima.places[is_minimum].fields() | {"dropped": minima.dropped},
        "hits": minima.hits[is_minimum].fields(),
        "rounds": record.rounds[is_round].fields() | {"value": record.round_values[is_round]},
        "counts": record.counts.fields() | {"x0": outer.x0_done},
    }
    arrays = {f"record.{p}.{name}": a for p, fields in parts.items() for name, a in fields.items()}
    return arrays | {"record.status": outer.status}


def list_lengths(arrays: dict[str, np.ndarray]) -> tuple[int, ...]:
    """How many searches, minima and rounds are stored."""
    return tuple(len(arrays[f"record.{part}.value"]) for part in ("searches", "minima", "rounds"))


def decode_record(arrays: dict[str, np.ndarray], capacity: tuple[int, int, int]) -> Record:
    """A field that the file lacks is left empty, so a later release can add one."""
    best = arrays["record.best.x"]
    empty = empty_record(*capacity, len(best), best.dtype)

    def padded(entries: np.ndarray, empty: np.ndarray) -> np.ndarray:
        return np.concatenate([entries, empty[len(entries) :]])

    def read(part: str, empty: Packed) -> Any:
        names = {name: f"record.{part}.{name}" for name in empty.fields()}
        found = empty.of(
            empty.data.dtype, **{k: arrays[v] for k, v in names.items() if v in arrays}
        )
        return found if found.data.ndim == 1 else found.map(lambda rows: padded(rows, empty.data))

    places, hits = read("minima", empty.minima.places), read("hits", empty.minima.hits)
    return Record(
        best=read("best", empty.best),
        searches=read("searches", empty.searches),
        minima=Minima(places, hits, arrays["record.minima.dropped"]),
        rounds=read("rounds", empty.rounds),
        round_values=padded(arrays["record.rounds.value"], empty.round_values),
        counts=read("counts", empty.counts),
    )
