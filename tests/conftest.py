import os
from pathlib import Path

import hypothesis
import matplotlib
import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (loads its BLAS, to be limited below)
import threadpoolctl

import fieldfit as ff
from fieldfit import _core

hypothesis.settings.register_profile(
    "quick", max_examples=30, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")
matplotlib.use("Agg")
threadpoolctl.threadpool_limits(1)  # the test processes share the cores


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("FIELDFIT_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"the real data are not in {folder}; set FIELDFIT_DATA")
    return folder.resolve()


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=range(len(_core.instruction_sets())), ids=_core.instruction_sets())
def every_width(request):
    _core.use_instruction_set(request.param)
    yield
    _core.use_instruction_set(len(_core.instruction_sets()) - 1)


@pytest.fixture(scope="session")
def scene():
    """A holed 48x40 field, too large for the dense solver. It is read-only."""
    grid = ff.Grid((48, 40))
    values = 10 + ff.simulate(ff.Matern(0.5, 4, 8, 0.05), grid, seed=0)
    values[ff.designs.five_disks(grid)] = np.nan
    values.flags.writeable = False
    return values
