"""Draw the manual's pictures, from the demo and from the tutorial's own code."""

import contextlib
import re
import tempfile
from pathlib import Path
from typing import Any

import fieldfit as ff
from fieldfit.cli import main
from fieldfit.cli.pictures import save_picture

DOCS = Path(__file__).resolve().parent

main(["demo", "--plot", str(DOCS / "demo.png")])
names: dict[str, Any] = {}
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    exec(
        "\n".join(re.findall(r"(?s)```python\n(.*?)```", (DOCS / "tutorial.md").read_text())), names
    )
save_picture(str(DOCS / "tutorial.png"), ff.plot.maps(names["scene"], names["filled"]))
