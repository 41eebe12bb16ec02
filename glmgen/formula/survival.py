"""Read R's Surv(…) on the left of a formula."""

import ast
import re
from typing import NamedTuple

from glmgen.errors import DataError
from glmgen.formula.syntax import read_expression

_NAMES = ("time", "time2", "event", "type")
# For each kind of censoring, by R's name for it, the number of columns.
_COLUMNS = {"right": 2, "left": 2, "counting": 3, "interval2": 2}
_USAGE = "Write Surv(time, event), Surv(entry, time, event) or Surv(low, high, type='interval2')."


class Surv(NamedTuple):
    """`censoring` is empty where every time was seen."""

    censoring: str
    columns: list[ast.expr]

    @property
    def has_event(self) -> bool:
        return self.censoring not in ("", "interval2")


def read_surv(tree: ast.expr) -> Surv | None:
    if not (isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) and tree.func.id == "Surv"):
        return None
    given = {str(keyword.arg): keyword.value for keyword in tree.keywords}
    free = [name for name in _NAMES if name not in given]
    if not set(given) <= set(_NAMES) or len(tree.args) > len(free):
        raise DataError(f"Surv takes only {', '.join(_NAMES)}. {_USAGE}")
    given |= zip(free, tree.args, strict=False)
    kind = given.pop("type", None)
    columns = [given[name] for name in _NAMES if name in given]
    if kind is None and len(columns) == 1 and "time" in given:
        return Surv("", columns)
    censoring = getattr(kind, "value", "") if kind else "counting" if len(columns) == 3 else "right"
    if _COLUMNS.get(censoring) != len(columns) or "time" not in given:
        raise DataError(f"Surv cannot take these arguments. {_USAGE} With an event, the type may also be 'left'.")
    return Surv(censoring, columns)


def censoring_in(formula: object) -> str:
    """It is needed before the data is read, for it says which family is fitted."""
    if not isinstance(formula, str) or not re.match(r"\s*Surv\s*\(", formula):
        return ""
    surv = read_surv(read_expression(formula.partition("~")[0].strip(), ()).tree)
    return surv.censoring if surv else ""
