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

DATA = Path(os.environ.get("FIELDFIT_DATA", Path(__file__).parents[2] / "shared/data")).resolve()


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip(f"the real data are not in {DATA}; set FIELDFIT_DATA")
    return DATA


@pytest.fixture(scope="session")
def trials():
    """The folder of real data with hidden values, which lies beside that of `data`."""
    folder = DATA.parent / "trials"
    if not folder.is_dir():
        pytest.skip(f"the trials are not in {folder}; set FIELDFIT_DATA to the folder beside them")
    return folder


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
