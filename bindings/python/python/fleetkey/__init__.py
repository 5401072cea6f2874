"""Private SQL aggregates over fleets of mostly-offline devices.

`Querier` asks a real fleet, and `simulate` one that is made from a data frame. Options have the
names of the command's flags.
"""

from ._asking import Querier, simulate
from ._native import Error
from ._result import Coverage, FleetWarning, IncompleteWarning, NoResult, Result

__all__ = [
    "Coverage",
    "Error",
    "FleetWarning",
    "IncompleteWarning",
    "NoResult",
    "Querier",
    "Result",
    "simulate",
]
