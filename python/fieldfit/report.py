"""A fit in words and tables."""

import html
import textwrap
from typing import TYPE_CHECKING

from fieldfit.models import Model

if TYPE_CHECKING:
    from fieldfit.result import Fit

_HEADER = ["", "estimate", "std. error", "95% interval", "units"]
_WHAT_IS_KNOWN = (
    "The microergodic parameter, variance / range^(2 nu), and the nugget are what the data "
    "determine well, and what predictions depend on. The variance and the range separately are "
    "uncertain unless the domain spans many ranges."
)


def _shown(model: Model) -> dict[str, float | None]:
    hidden = ("ratio", "angle") if model.ratio == 1 else ()
    return {name: value for name, value in model.parameters.items() if name not in hidden}


def brief(model: Model) -> str:
    values = (
        f"{name}={'None' if value is None else f'{value:.4g}'}"
        for name, value in _shown(model).items()
    )
    return f"{type(model).__name__}({', '.join(values)})"


def parameter_units(fit: "Fit") -> dict[str, str]:
    labels = fit._observations.labels
    value, length = labels.units, labels.length_units or ""
    squared = "" if not value else f"{value}^2" if value.isalpha() else f"({value})^2"
    power = 2 * fit.model.smoothness
    per_length = f" / {length}" + (f"^{power:.3g}" if power != 1 else "") if length else ""
    micro = (squared or "value^2") + per_length if length else ""
    return {
        "variance": squared,
        "nugget": squared,
        "range": length,
        "angle": "degrees",
        "microergodic": micro,
    }


def _rows(fit: "Fit") -> list[list[str]]:
    intervals, units, rows = fit.confint(), parameter_units(fit), []
    for name in dict.fromkeys([*_shown(fit.model), *fit.free, "microergodic"]):
        errors = ["fixed", ""]
        if fit.stderr.get(name):
            errors = [f"{fit.stderr[name]:.3g}", "{:.4g} to {:.4g}".format(*intervals[name])]
        rows.append([name, f"{getattr(fit.model, name):.6g}", *errors, units.get(name, "")])
    return rows


def _title(fit: "Fit") -> str:
    data = fit._observations
    name = f" of {data.labels.name}" if data.labels.name else ""
    how = f"by {fit.method}" if fit.free else "held fixed"
    return (
        f"{type(fit.model).__name__} model{name} {how}: {fit.n:,} values, "
        f"{data.trend.kind} trend, {fit.diagnostics['solver']} solver"
    )


def _paragraphs(fit: "Fit") -> list[str]:
    length = f" {fit._observations.labels.length_units or ''}".rstrip()
    reach = (
        f"The correlation falls to 0.05 at a distance of {fit.model.practical_range:.4g}{length}."
    )
    return [f"{reach} {_WHAT_IS_KNOWN}", *fit.notes]


def table(rows: list[list[str]]) -> str:
    """Aligned text: the first column to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if k else cell.ljust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def as_text(fit: "Fit") -> str:
    rows = _rows(fit)
    columns = len(_HEADER) if any(row[-1] for row in rows) else -1
    body = table([row[:columns] for row in [_HEADER, *rows]])
    return "\n\n".join([_title(fit), body, *(textwrap.fill(text, 88) for text in _paragraphs(fit))])


def as_html(fit: "Fit") -> str:
    def line(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = line(_HEADER, "th") + "".join(line(row, "td") for row in _rows(fit))
    notes = "".join(f"<p>{html.escape(text)}</p>" for text in _paragraphs(fit))
    return f"<table><caption>{html.escape(_title(fit))}</caption>{body}</table>{notes}"
