"""How a stack's layers borrow, and why."""

import textwrap
from dataclasses import dataclass, field

from fieldfit._support.text import table
from fieldfit.borrowing.candidates import ALONE, BETWEEN, JointCandidate, Shapes
from fieldfit.models import Model
from fieldfit.models.treatment import PLAIN, Treatment


@dataclass(frozen=True, eq=False)
class Borrowing:
    chosen: JointCandidate
    template: Model
    """Of each layer alone."""
    trend: str
    scores: dict[JointCandidate, float] = field(default_factory=dict)
    """The RMSE of each way that was tried, as a share of that of each layer alone."""
    hidden: int = 0
    treatment: Treatment = PLAIN
    """The `local` and `spread` of all that borrow."""
    shapes: Shapes = field(default_factory=dict)
    scales: dict[int, Treatment] = field(default_factory=dict)
    """The transform and the bounds of each quantity."""
    doubt: str | None = None
    inheritance: float = 1.0
    """The share of the variance inherited from other fills that counts."""
    drivers: tuple[str, ...] = ()
    """Of a table of series, a sentence on each column that others help."""
    others: dict[JointCandidate, float] = field(default_factory=dict)
    """The ways that are averaged with the chosen one, and their weights."""
    score: float | None = None
    """Of that average."""
    coverage: float | None = None
    """Of the 95% intervals, on hidden values that did not set their width."""
    thin: "Borrowing | None" = None
    """The same for the dates with no data, or with few."""
    is_separate: bool = False
    """Whether each layer is left to choose a model of its own."""

    @classmethod
    def untried(
        cls, way: JointCandidate, template: Model, trend: str, treatment: Treatment = PLAIN
    ) -> "Borrowing":
        thin = cls(JointCandidate(BETWEEN, template, way), template, trend)
        return cls(way, template, trend, treatment=treatment, thin=thin)

    @property
    def weights(self) -> dict[JointCandidate, float]:
        return {self.chosen: 1 - sum(self.others.values()), **self.others}

    @property
    def gain(self) -> float:
        """The share by which borrowing lowered the RMSE."""
        return 1 - (self.scores.get(self.chosen, 1.0) if self.score is None else self.score)

    @property
    def powers(self) -> dict[int, float | None]:
        return {quantity: scale.power for quantity, scale in self.scales.items()}

    def _table(self, heading: str) -> str:
        marks = {way: f"weight {weight:.2f}" for way, weight in self.weights.items()}
        marks = marks if self.others else {self.chosen: "chosen"}
        rows = [[str(way), f"{one:.3f}", marks.get(way, "")] for way, one in self.scores.items()]
        return table([["method", heading, ""], *rows])

    def _error_bars(self) -> list[str]:
        held = (
            f"95% intervals held {self.coverage or 0:.0%} of values that did not set their width."
        )
        return [*self.treatment.words(), *([] if self.coverage is None else [held])]

    def _of_gaps(self) -> list[str]:
        if not self.scores:
            return [f"Chose {self.chosen}: there are too few values to compare ways to borrow."]
        chosen = ", averaged with ".join(map(str, self.weights))
        why = f"Chose {chosen}. On {self.hidden:,} values hidden under the stack's own gaps, "
        if self.chosen.name == ALONE and not self.others:
            why += "no method of borrowing clearly lowered the RMSE."
        else:
            side = "lower" if self.gain >= 0 else "higher"
            why += f"its RMSE was {abs(self.gain):.0%} {side} than that of each layer alone."
        why = " ".join([why, *self._error_bars()])
        scales = [str(one.transform) for one in self.scales.values() if one.power is not None]
        if scales and not self.is_separate:
            why += f" Skewed layers are transformed: {', '.join(dict.fromkeys(scales))}."
        return [
            *(textwrap.fill(one, 88) for one in (why, *self.drivers)),
            self._table("RMSE / alone"),
        ]

    def _of_dates(self) -> list[str]:
        why = f"For dates with few data or none, {self.hidden:,} values were hidden as whole dates."
        return [
            textwrap.fill(" ".join([why, *self._error_bars()]), 88),
            self._table("RMSE / first"),
        ]

    def summary(self) -> str:
        of_dates = self.thin._of_dates() if self.thin and self.thin.scores else []  # noqa: SLF001
        return "\n\n".join([*(self._of_gaps() if self.scores or not of_dates else []), *of_dates])
