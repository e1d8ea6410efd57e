"""Scripts in a Python of their own."""

import subprocess
import sys
import textwrap

SETUP = """
import numpy as np, fieldfit as ff
values = ff.simulate(ff.Matern(0.5, 4, 20, 0.05), ff.Grid((100, 100)), seed=0)
values[20:40, 30:60] = np.nan
"""


def run(*parts, arguments=()):
    script = "\n".join(map(textwrap.dedent, parts))
    command = [sys.executable, "-c", script, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
