import re

import numpy as np
import pytest

import fieldfit as ff
from fieldfit import _core
from fieldfit._support.progress import showing, steps
from fieldfit.sites import Design
from fieldfit.solvers import LatticeSolver

GRID = ff.Grid((90, 90))


@pytest.mark.parametrize("method", ["cgem-ev", "ml"])
def test_a_fit_shows_how_much_time_is_left(method, capsys):
    values = ff.simulate(ff.Matern(0.5, 1, 9, 0.1), GRID, seed=0)
    ff.fit(values, method=method)
    assert not capsys.readouterr().err
    ff.fit(values, method=method, progress=True)
    assert re.search(r"(CGEM-EV|Likelihood): +\d+%.*so far, about .* left", capsys.readouterr().err)


@pytest.mark.long
def test_the_bar_moves_within_one_long_solve():
    grid, seen = ff.Grid((1200, 1200)), []  # so that it lasts for many polls
    system = LatticeSolver(Design.whole(grid), 3).at(ff.Matern(0.5, 1, 90, 0))
    b, before = np.random.default_rng(0).normal(size=(1, grid.size)), _core.solves_made()
    with showing(True), steps("Solving") as advance:
        watch = lambda: (advance.watch(), seen.append(advance._bar.n))  # noqa: E731
        _core.set_watcher(watch)
        system.solve(b)
    assert seen == sorted(seen)
    assert any(0 < share < 1 for share in seen)
    assert _core.solves_made() >= before + 1
