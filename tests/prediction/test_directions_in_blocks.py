import numpy as np

import fieldfit as ff
from fieldfit.prediction import directions


def test_blocks_move_the_gaps_as_the_whole_does(monkeypatch):
    grid = ff.Grid((150, 170))
    model = ff.Matern(1, 1, 15, 0, treatment=ff.Treatment(directions=True))
    values = ff.simulate(model.replace(ratio=3, angle=30), grid, seed=0)
    gaps = ff.simulate(ff.Matern(1.5, 1, 6, 0), grid, seed=1) > 0.6
    values[gaps] = np.nan
    whole, straight = (ff.fill(values, one) for one in (model, model.treated(ff.Treatment())))
    monkeypatch.setattr(directions, "_MOST_GAPS", 100)
    monkeypatch.setattr(directions, "_BLOCK", 40)
    errors = (ff.fill(values, model).mean - whole.mean)[gaps] / whole.std[gaps]
    assert 0 < abs(errors).max() < 0.05
    assert abs((straight.mean - whole.mean)[gaps] / whole.std[gaps]).max() > 0.2
