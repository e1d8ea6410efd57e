import numpy as np
import pytest
import xarray as xr

import fieldfit as ff
from fieldfit.filling.overlap import _margins


def test_only_the_ends_that_a_reach_passes_get_a_wide_margin():
    reaches = np.full((40, 30), 5.0)
    reaches[3, 27] = 20
    assert _margins(reaches, np.array([1, 2])).tolist() == [[17, 5], [13, 38]]


@pytest.mark.long
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_thin_lines_of_data_are_filled_as_in_memory(nu, axis):
    model, grid = ff.Matern(nu, 1, 20, 1e-5), ff.Grid((192, 192))
    gaps = np.indices(grid.shape)[axis] % 16 != 0
    values = np.where(gaps, np.nan, ff.simulate(model, grid, seed=1))
    array = xr.DataArray(values, list(zip("yx", grid.axes, strict=True)))
    whole, tiled = ff.fill(array, model), ff.fill(array, model, tile=48)
    assert (abs(tiled.mean - whole.mean) / whole.std).values[gaps].max() < 0.05
