"""The two ways to ask: of a fleet, and of a simulation."""

import os
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from pandas.api.types import is_list_like

from . import _native
from ._frames import cells_of, columns_of
from ._result import Result
from ._waiting import Progress, wait

Span = str | float | timedelta
"""A span of time: text such as "90s" or "2h", a number of seconds, or a `timedelta`."""

Groups = str | Iterable[object]
"""The values of the one GROUP BY term, such as `["flat", "night"]` or `range(24)`, or a list of
such for several terms. A term's values may also be one string, as `--groups` takes them."""


class Querier:
    """A querier's home, as `fleetkey authority add-querier` made it, and its relay.

    Whatever is not given comes from `FLEETKEY_HOME`, `FLEETKEY_RELAY` and `FLEETKEY_RELAY_CA`.
    Several relays are tried in turn.
    """

    def __init__(
        self,
        home: str | os.PathLike[str] | None = None,
        relay: str | Sequence[str] | None = None,
        *,
        relay_ca: str | os.PathLike[str] | None = None,
        retry_for: Span = "10s",
    ) -> None:
        home = home or os.environ.get("FLEETKEY_HOME")
        if not home:
            raise _native.Error("no home was given; pass one, or set FLEETKEY_HOME")
        relay = relay or os.environ.get("FLEETKEY_RELAY") or "http://127.0.0.1:7420"
        relay_ca = relay_ca or os.environ.get("FLEETKEY_RELAY_CA")
        self._home = Path(home).expanduser().absolute()
        self._fleet: dict[str, object] = {
            "home": self._home,
            "relay": relay.split(",") if isinstance(relay, str) else list(relay),
            "relay_ca": Path(relay_ca).expanduser().read_bytes() if relay_ca else None,
            "retry_for": _span(retry_for),
        }

    def query(
        self,
        sql: str,
        *,
        per_device: bool = False,
        size: int | None = None,
        deadline: Span = "24h",
        answer_size: int | None = None,
        epsilon: float | None = None,
        groups: Groups | None = None,
        max_rows: int = 1,
        max_groups: int = 1,
        since: str | None = None,
        answer_time: Span = "1s",
        progress: Progress = True,
    ) -> Result:
        """Gets the keys, submits `sql` and waits, as `fleetkey query run` does.

        Collection ends after `size` answers, or at the `deadline`. If the wait is interrupted the
        query goes on, and the same call finds it again.

        With `epsilon` the result is noisy, and has `margins`. It needs `groups` for a GROUP BY.

        Raises `NoResult` if there is no table, and warns with `IncompleteWarning` of one that
        lacks anything.
        """
        noise = _noise(epsilon, groups, max_rows, max_groups, since, answer_time)
        question = {"sql": sql, "per_device": per_device, "answer_size": answer_size, **noise}
        return wait(_native.ask, question, self._collecting(size, deadline), progress)

    def schema(
        self, *, size: int | None = None, deadline: Span = "24h", progress: Progress = True
    ) -> Result:
        """Asks which of the granted tables and columns exist, and on how many devices."""
        question = {
            "sql": _native.SCHEMA_SQL,
            "per_device": False,
            "answer_size": None,
            "noise": None,
        }
        return wait(_native.ask, question, self._collecting(size, deadline), progress)

    def budget_left(self, month: str | None = None) -> float:
        """What noisy queries may still spend of `month`, such as "2026-11", or of this one."""
        return _native.budget_left(self._home, month)

    def _collecting(self, size: int | None, deadline: Span) -> dict[str, object]:
        return {**self._fleet, "size": size, "deadline": _span(deadline)}


def simulate(
    frame: pd.DataFrame | Mapping[str, pd.DataFrame],
    sql: str,
    *,
    device_column: str | None = None,
    min_group: int = 10,
    per_device: bool = False,
    table: str = "readings",
    answer_size: int | None = None,
    epsilon: float | None = None,
    groups: Groups | None = None,
    max_rows: int = 1,
    max_groups: int = 1,
    since: str | None = None,
    answer_time: Span = "1s",
    classes: int | None = None,
    online: float = 0.1,
    seed: int = 0,
    mode: Literal["adaptive", "wrapped"] | None = None,
    confirm: bool = False,
    suite: Literal["x25519", "xwing"] = "x25519",
    preshared: bool = False,
    progress: Progress = True,
) -> Result:
    """Deals `frame` out to devices and asks them `sql`, with a real relay and real cryptography.

    Each value of `device_column` is a device; without it, each row is. For several tables give a
    mapping from their names. One after the first that lacks that column goes whole to every device.

    It raises and warns as `Querier.query` does.
    """
    frames = frame if isinstance(frame, Mapping) else {table: frame}
    noise = _noise(epsilon, groups, max_rows, max_groups, since, answer_time)
    question = {"sql": sql, "per_device": per_device, "answer_size": answer_size, **noise}
    fleet = {
        "tables": [(name, columns_of(one)) for name, one in frames.items()],
        "device_column": device_column,
        "min_group": min_group,
        "classes": classes,
        "online": online,
        "seed": seed,
        "mode": mode,
        "confirm": confirm,
        "suite": suite,
        "preshared": preshared,
    }
    return wait(_native.simulate, question, fleet, progress)


def _noise(
    epsilon: float | None,
    groups: Groups | None,
    max_rows: int,
    max_groups: int,
    since: str | None,
    answer_time: Span,
) -> dict[str, object]:
    if epsilon is None:
        if groups is not None or since is not None or (max_rows, max_groups) != (1, 1):
            raise _native.Error("groups, since, max_rows and max_groups go with epsilon")
        return {"noise": None}
    terms: list[Any] = [groups] if isinstance(groups, str) else []
    if groups is not None and not terms:
        terms = list(groups)
    if not isinstance(groups, str) and terms and not any(map(is_list_like, terms)):
        terms = [terms]
    noise = {
        # So that 0.1 + 0.2 is 0.3.
        "epsilon": f"{epsilon:.12f}",
        "groups": [term if isinstance(term, str) else _listed(term) for term in terms],
        "max_rows": max_rows,
        "max_groups": max_groups,
        "since": since,
        "answer_time": _span(answer_time),
    }
    return {"noise": noise}


def _listed(term: object) -> object:
    if not isinstance(term, Iterable):
        raise _native.Error("groups has a list for one GROUP BY term, so give one for each")
    return cells_of("groups", pd.Series(list(term)))


def _span(span: Span) -> str:
    if isinstance(span, str):
        return span
    seconds = span.total_seconds() if isinstance(span, timedelta) else span
    return f"{round(seconds * 1000)}ms"
