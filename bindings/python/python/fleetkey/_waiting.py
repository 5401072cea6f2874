"""Showing a wait, and saying what its result lacks."""

import json
import re
import sys
import time
import warnings
from collections.abc import Callable, Mapping

from . import _native
from ._result import Coverage, FleetWarning, IncompleteWarning, NoResult, Result, Value

Progress = bool | Callable[[str], object]
_Work = Callable[
    [Mapping[str, object], Mapping[str, object], Callable[[str, str], None]],
    tuple[str, str, list[str], list[list[Value]]],
]

# In a log, where a line cannot be rewritten, progress is shown this often.
_LOG_SECONDS = 10.0
_FLAGS = re.compile(
    r"--(answer-size|answer-time|classes|confirm|deadline|device-column|epsilon|groups|max-groups"
    r"|max-rows|min-group|mode|online|per-device|retry-for|since|size|suite|table)\b( (?=\d))?"
)


def wait(
    work: _Work, question: Mapping[str, object], fleet: Mapping[str, object], progress: Progress
) -> Result:
    """Runs `work` for the caller's caller, at whose line any warning is shown."""
    terms = asked.items() if isinstance(asked := question["noise"], Mapping) else ()
    for name, value in [*fleet.items(), *question.items(), *terms]:
        if isinstance(value, int) and not 0 <= value < (2**63 if name == "seed" else 2**32):
            raise _native.Error(f"{name}={value} is out of range")
    watch = _Watch(progress)
    try:
        text, summary, columns, rows = work(question, fleet, watch.hear)
    except _native.Error as error:
        raise _native.Error(_in_python(str(error))) from None
    finally:
        watch.clear()

    report = json.loads(text)
    noise = report.get("noise", {})
    coverage = Coverage(
        answers=report["answers"],
        devices=report.get("devices", 0),
        withheld=report.get("withheld", 0),
        withheld_rows=report.get("withheld_rows"),
        left_out=report["left_out"],
        missing_classes=report["missing_classes"],
        gaps={gap["class"]: gap["reason"] for gap in report["gaps"]},
        short_of_budget=noise.get("short_of_budget", 0),
    )
    own = [_in_python(warning) for warning in report["warnings"]]
    every = list(dict.fromkeys([*own, *watch.warnings]))
    margins = [[None if m is None else float(m) for m in row] for row in report.get("margins", [])]
    noisy = (noise["epsilon"], margins) if noise else (None, None)
    result = Result(report["status"], columns, rows, coverage, _in_python(summary), every, *noisy)
    if result.status not in ("done", "incomplete"):
        raise NoResult(result)
    if result.status == "incomplete" or coverage.withheld:
        warnings.warn("\n".join([result.summary, *every]), IncompleteWarning, stacklevel=3)
    elif every:
        warnings.warn("\n".join(every), FleetWarning, stacklevel=3)
    return result


def _in_python(words: str) -> str:
    """A message with keywords in place of the command's flags."""

    def keyword(flag: re.Match[str]) -> str:
        is_switch = flag[1] in ("confirm", "per-device")
        return flag[1].replace("-", "_") + ("=True" if is_switch else "=" if flag[2] else "")

    return _FLAGS.sub(keyword, words)


class _Watch:
    """Keeps one line of progress on standard error, or hands each line to a function."""

    def __init__(self, progress: Progress) -> None:
        self.warnings: list[str] = []
        self._progress = progress
        self._rewrites = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._last = ""
        self._width = 0
        self._due = 0.0

    def hear(self, kind: str, words: str) -> None:
        words = _in_python(words)
        if words == self._last or words in self.warnings:
            return
        self._last = words
        if kind == "warning":
            self.warnings.append(words)
        if callable(self._progress):
            self._progress(words)
        elif self._progress:
            self._show(kind, words)

    def _show(self, kind: str, words: str) -> None:
        if kind != "progress":
            self.clear()
            print(f"warning: {words}" if kind == "warning" else words, file=sys.stderr)
        elif self._rewrites:
            print(f"\r{words:{self._width}}", end="", file=sys.stderr, flush=True)
            self._width = len(words)
        elif time.monotonic() >= self._due:
            print(words, file=sys.stderr, flush=True)
            self._due = time.monotonic() + _LOG_SECONDS

    def clear(self) -> None:
        if self._width:
            print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)
            self._width = 0
