"""Data frames as a device would store them."""

import datetime
import decimal
import numbers

import pandas as pd

from ._native import Error

Cell = int | float | str | None


def columns_of(frame: pd.DataFrame) -> list[tuple[str, list[Cell]]]:
    """Each column's name and values. An index counts if it has a name."""
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"give a pandas DataFrame, not a {type(frame).__name__}")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(level=named) if named else frame
    return [(str(name), cells_of(str(name), series)) for name, series in frame.items()]


def cells_of(name: str, series: "pd.Series") -> list[Cell]:
    if isinstance(series.dtype, pd.CategoricalDtype):
        # Left to itself, pandas would make reals of integers that have a gap among them.
        kind = series.cat.categories.dtype
        series = pd.Series(list(series), dtype=object if kind.kind in "iub" else kind)
    # Dates with no time of day are days, as they are when pandas writes a CSV file.
    if pd.api.types.is_datetime64_dtype(series):
        times = series.dropna()
        series = series.dt.date if (times == times.dt.normalize()).all() else series
    cells = [
        None if is_missing else _cell(name, value)
        for value, is_missing in zip(series, series.isna(), strict=True)
    ]
    if len({isinstance(cell, str) for cell in cells if cell is not None}) > 1:
        raise Error(f"column {name} holds both numbers and text; use pd.to_numeric or astype(str)")
    return cells


def _cell(name: str, value: object) -> Cell:
    match value:
        case str():
            return value
        case float():
            return float(value)
        case numbers.Integral() if not -(2**63) <= int(value) < 2**63:
            raise Error(f"column {name} holds an integer of over 64 bits; use astype(str)")
        case numbers.Integral():
            return int(value)
        case numbers.Real() | decimal.Decimal():
            return float(value)
        case datetime.datetime() if value.tzinfo is not None:
            return _cell(name, value.astimezone(datetime.timezone.utc).replace(tzinfo=None))
        case datetime.datetime():
            return value.isoformat(sep=" ")
        case datetime.date() | datetime.time():
            return value.isoformat()
        case datetime.timedelta():
            return value.total_seconds()
        case _ if pd.api.types.is_bool(value):
            return int(bool(value))
    kind = type(value).__name__
    raise Error(f"column {name} holds a {kind}, which a device cannot store; convert or drop it")
