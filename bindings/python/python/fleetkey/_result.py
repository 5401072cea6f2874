"""How a query ended."""

import warnings
from dataclasses import asdict, dataclass
from typing import Literal

import pandas as pd

from ._native import Error

Value = int | float | str | bytes | None


class FleetWarning(UserWarning):
    """Something about the fleet or the result needs attention."""


class IncompleteWarning(FleetWarning):
    """A table lacks devices or classes, or groups that had too few devices."""


# Python would show a warning once, and a notebook's cell is run many times.
warnings.filterwarnings("always", category=FleetWarning, append=True)


@dataclass(frozen=True)
class Coverage:
    """How much of the fleet a result stands for."""

    answers: int
    """Devices that answered, with rows or without."""
    devices: int | None
    """Those that had matching rows. It is 0 where there is no table, and None for a noisy one."""
    withheld: int
    """Groups that had too few devices."""
    withheld_rows: int | None
    """The rows in those, if that is known."""
    left_out: dict[str, int]
    """Devices that a fault kept out, by its kind."""
    missing_classes: list[str]
    """Classes that could not take part."""
    gaps: dict[str, str]
    """Every class that has no part in it, with the reason."""
    short_of_budget: int = 0
    """Devices that read no rows of some months, whose budget or cap is spent there."""


@dataclass(frozen=True, repr=False)
class Result:
    """A table, with what it covers."""

    status: Literal["done", "incomplete", "too_few", "failed"]
    columns: list[str]
    rows: list[list[Value]]
    coverage: Coverage
    summary: str
    warnings: list[str]
    epsilon: float | None = None
    """That of a noisy result."""
    margins: list[list[float | None]] | None = None
    """In a noisy result, the 95% margin of each value in `rows` that has noise."""

    def to_pandas(self, *, margins: bool = True) -> pd.DataFrame:
        """The table. Its `attrs` hold the status, the coverage and the warnings.

        Unless `margins` is false, a noisy column `x` is followed by `x margin`.
        """
        columns = []
        for place, name in enumerate(self.columns):
            columns.append((name, self._column(place)))
            spread = [row[place] for row in self.margins or []]
            if margins and any(margin is not None for margin in spread):
                columns.append((f"{name} margin", pd.Series(spread, dtype=float)))
        frame = pd.DataFrame({place: values for place, (_, values) in enumerate(columns)})
        frame.columns = pd.Index([name for name, _ in columns])
        frame.attrs.update(
            status=self.status, coverage=asdict(self.coverage), warnings=list(self.warnings)
        )
        return frame

    def _column(self, place: int) -> "pd.Series":
        values = [row[place] for row in self.rows]
        # Beside a null, pandas would round integers to reals.
        has_gaps = {type(value) for value in values} == {int, type(None)}
        return pd.Series(values, dtype="Int64" if has_gaps else None)

    def __repr__(self) -> str:
        table = [self.to_pandas().to_string(index=False, max_rows=40)] if self.columns else []
        remarks = [f"warning: {warning}" for warning in self.warnings]
        return "\n".join([*table, f"{self.status}: {self.summary}", *remarks])


class NoResult(Error):
    """The query failed, or no group had enough devices. `result.status` says which."""

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return "\n".join([self.result.summary, *self.result.warnings])
