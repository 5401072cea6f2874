from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeAlias

_Reported: TypeAlias = tuple[str, str, list[str], list[list[int | float | str | bytes | None]]]
_Listener: TypeAlias = Callable[[str, str], None]

SCHEMA_SQL: str

class Error(Exception): ...

def ask(
    question: Mapping[str, object], fleet: Mapping[str, object], listener: _Listener
) -> _Reported: ...
def budget_left(home: Path, month: str | None) -> float: ...
def simulate(
    question: Mapping[str, object], fleet: Mapping[str, object], listener: _Listener
) -> _Reported: ...
