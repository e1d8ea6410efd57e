"""Series: their errors, their time beside the last release, and celerite2's likelihood."""

import numpy as np
import pandas as pd

import fieldfit as ff
from harness import TRIALS, WORK, in_turns, measure
from pages import Table

_PACKAGES = ("fieldfit", None), ("celerite2", "celerite")


def series() -> Table:
    known, ratios = pd.read_csv(TRIALS / "baseline.csv", index_col=0), []
    rows = [["Series", "Best peer", "Our RMSE over its", "Coverage", "Seconds", "At 1351212"]]
    for path in sorted(TRIALS.glob("series_*.npz")):
        old, new = in_turns(("last", "trial", path), (None, "trial", path))
        (scores,), peer = new["results"], known.loc[path.stem]
        ratios.append(scores["rmse"] / peer.peer_rmse)
        figures = ratios[-1], scores["coverage"], new["seconds"], old["seconds"]
        rows.append([path.stem.removeprefix("series_"), peer.peer, *(f"{k:.2f}" for k in figures)])
    return [*rows, [f"The geometric mean of the ratios is {np.exp(np.log(ratios).mean()):.2f}."]]


def long_series() -> Table:
    found = []
    for n in (10**5, 10**6):
        steps = np.arange(n)
        truth = ff.simulate(ff.Matern(1.5, 1, 30, 0.05), ff.Grid(n), seed=0)
        truth += 2 * np.sin(steps * np.pi / 12) ** 3
        observed = np.where(steps % 500 < 450, truth, np.nan)
        times = np.datetime64("1900", "ns") + steps * np.timedelta64(1, "h")
        np.savez(path := WORK / f"series_{n}.npz", observed=observed, truth=truth, time=times)
        found.append(in_turns(("last", "trial", path), (None, "trial", path), rounds=2))
    rows = [["`fill`", "100,000 values, s", "1,000,000 values, s", "Ratio"]]
    for name, (short, long) in zip(("at 1351212", "now"), zip(*found, strict=True), strict=True):
        seconds = short["seconds"], long["seconds"]
        rows.append([name, *(f"{k:.2f}" for k in seconds), f"{seconds[1] / seconds[0]:.1f}"])
    return rows


def celerite() -> Table:
    rows = [["Values", "fieldfit, s", "celerite2, s", "Our log-likelihood", "Its"]]
    model = ff.Matern(0.5, 1, 50, 0.1) + ff.Cycle(24, 2, 300, harmonics=3)
    for n in (10**4, 10**6):
        times = np.cumsum(np.random.default_rng(0).uniform(0.2, 1.8, n))
        values = ff.simulate(model, ff.Points(times[:, None]), seed=0)
        np.savez(path := WORK / f"sum_{n}.npz", values=values[None], times=times)
        both = [measure("sum", path, name, peer=peer) for name, peer in _PACKAGES]
        seconds = (f"{one['seconds']:.3g}" for one in both)
        rows.append([f"{n:,}", *seconds, *(f"{one['results'][0]['loglik']:.4f}" for one in both)])
    return rows
