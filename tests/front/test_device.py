"""The benchmark of a device must notice a wrong answer, and outlive a job that fails."""

import numpy as np

from bench import device, tables


def test_wrong_and_failing_jobs_are_named(tmp_path, monkeypatch):
    def job(name, in_float32):
        def solver(count, dtype):
            return in_float32 if dtype == np.float32 else lambda: np.zeros(count)

        return device.Job("made up", name, 4, solver, abs, 0.1)

    jobs = [
        job("fails", lambda: 1 / 0),
        job("right", lambda: np.full(4, 0.05)),
        job("wrong", lambda: np.array([0, 0, 0, 1.0])),
        job("not finite", lambda: np.full(4, np.nan)),
    ]
    monkeypatch.setattr(tables, "OUT", tmp_path)
    monkeypatch.setattr(device.jax, "clear_caches", lambda: None)  # other tests need them
    monkeypatch.setitem(device.PARTS, "float32", (lambda _: jobs, np.float32))
    failed = device.run(["float32"], 1, device.SMALL)
    assert failed == ["fails, float32", "wrong, float32", "not finite, float32"]
