"""A fit in words and tables."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from fieldfit._support.text import table
from fieldfit.inputs.spelling.names import listed
from fieldfit.models import Model
from fieldfit.prediction.parts import CovariateEffect

_MOST_NAMED = 8
_HEADER = ["", "estimate", "std. error", "95% interval", "units"]
_WHAT_IS_KNOWN = (
    "The microergodic parameter, variance / range^(2 nu), and the nugget are what the data "
    "determine well, and what predictions depend on. The variance and the range separately are "
    "uncertain unless the domain spans many ranges."
)


def parameter_units(model: Model, value: str | None, length: str | None) -> dict[str, str]:
    """Of each parameter and of "microergodic", from those of the values and the coordinates."""
    squared = "" if not value else f"{value}^2" if value.isalpha() else f"({value})^2"
    power = 2 * model.smoothness
    exponent = f"^{power:.3g}" if power != 1 else ""
    kinds = {"length": length or "", "squared": squared}
    units = {name: kinds.get(one.units, one.units) for name, one in model.PARAMETERS.items()}
    return units | {
        "microergodic": f"{squared or 'value^2'} / {length}{exponent}" if length else ""
    }


def effect_words(effects: Sequence[CovariateEffect]) -> list[str]:
    """Which of the shrunk covariates mattered, and how."""
    if not effects or effects[0].forms is None:
        return []
    used = sorted((one for one in effects if one.size), key=lambda one: -one.size)
    named = [f"{k.name} {k.size:.3g} ({', '.join(k.forms or ())})" for k in used[:_MOST_NAMED]]
    named += [f"and {len(used) - _MOST_NAMED} with less"] * (len(used) > _MOST_NAMED)
    idle = [one.name for one in effects if not one.size]
    words = f"The covariates' effects have these standard deviations: {'; '.join(named)}."
    return [
        " ".join([words] * bool(used) + [f"No effect was found of {listed(idle)}."] * bool(idle))
    ]


@dataclass(frozen=True)
class Report:
    title: str
    model: Model
    stderr: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    units: dict[str, str]
    notes: list[str]

    def _rows(self) -> list[list[str]]:
        model, rows = self.model, []
        shown = [k for k in model.by_name if model.PARAMETERS[k].matters(model.owner(k))]
        estimated = [name for name in self.stderr if name in model.by_name]
        for name in dict.fromkeys([*shown, *estimated, *["microergodic"] * model.is_simple]):
            errors = ["fixed", ""]
            if self.stderr.get(name):
                low, high = self.intervals[name]
                errors = [f"{self.stderr[name]:.3g}", f"{low:.4g} to {high:.4g}"]
            rows.append([name, f"{getattr(model, name):.6g}", *errors, self.units[name]])
        return rows

    def _paragraphs(self) -> list[str]:
        unit = self.units.get("range", self.units.get("period"))
        distance = f"{self.model.practical_range:.4g} {unit}".rstrip()
        reach = f"The correlation falls to 0.05 at a distance of {distance}."
        return [f"{reach} {_WHAT_IS_KNOWN}" if self.model.is_simple else reach, *self.notes]

    def as_text(self) -> str:
        rows = self._rows()
        columns = len(_HEADER) if any(row[-1] for row in rows) else -1
        body = table([row[:columns] for row in [_HEADER, *rows]])
        paragraphs = (textwrap.fill(text, 88) for text in self._paragraphs())
        return "\n\n".join([self.title, body, *paragraphs])

    def as_html(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        body = line(_HEADER, "th") + "".join(line(row, "td") for row in self._rows())
        notes = "".join(f"<p>{html.escape(text)}</p>" for text in self._paragraphs())
        return f"<table><caption>{html.escape(self.title)}</caption>{body}</table>{notes}"
