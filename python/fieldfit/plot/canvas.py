"""Figures, axes and their labels."""

from typing import Any

from fieldfit._support.extras import require


def new_figure(width: float, height: float) -> Any:
    return require("matplotlib.pyplot", "plot").figure(
        figsize=(width, height), layout="constrained"
    )


def axes_or_new(ax: Any) -> Any:
    return new_figure(5.5, 4).add_subplot() if ax is None else ax


def with_units(name: str, units: str | None) -> str:
    """As plain text: matplotlib would read what lies between dollars as mathematics."""
    label = f"{name} ({units})" if units and units not in name else name
    return label.replace("$", r"\$")
