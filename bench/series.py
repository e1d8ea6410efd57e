"""The likelihood of a series, beside celerite2's."""

import numpy as np

import fieldfit as ff
from harness import WORK, measure
from pages import Table

_PACKAGES = ("fieldfit", None), ("celerite2", "celerite")


def celerite() -> Table:
    rows = [["Values", "fieldfit, s", "celerite2, s", "Log-likelihood, fieldfit", "celerite2"]]
    model = ff.Matern(0.5, 1, 50, 0.1) + ff.Cycle(24, 2, 300, harmonics=3)
    for n in (10**4, 10**6):
        times = np.cumsum(np.random.default_rng(0).uniform(0.2, 1.8, n))
        values = ff.simulate(model, ff.Points(times[:, None]), seed=0)
        np.savez(path := WORK / f"sum_{n}.npz", values=values[None], times=times)
        both = [measure("sum", path, name, peer=peer) for name, peer in _PACKAGES]
        seconds = (f"{one['seconds']:.3g}" for one in both)
        rows.append([f"{n:,}", *seconds, *(f"{one['results'][0]['loglik']:.4f}" for one in both)])
    return rows
