"""From the columns of Surv(…) to a censored family's response and known columns."""

from collections.abc import Sequence

import numpy as np

from glmgen.arrays import Array
from glmgen.errors import RowError

# The known columns that each kind of censoring supplies.
SUPPLIED = {"right": ("event",), "left": ("event",), "counting": ("event", "entry"), "interval2": ("exact", "upper")}


def survival_columns(
    censoring: str, columns: Sequence[Array], event_code: float, name: str
) -> tuple[Array, dict[str, Array]]:
    """`event_code` is 1 or 2, and a censored row's code is one less. An end of an interval that is NaN is open."""
    if censoring == "interval2":
        low, high = columns
        return low, {"exact": (low == high).astype(float), "upper": high}
    has_entry = censoring == "counting"
    time, event = columns[1:3] if has_entry else columns[:2]
    is_bad = (event != event_code) & (event != event_code - 1) & ~np.isnan(event)
    if is_bad.any():
        raise RowError(
            f"the event of {name} is {event[is_bad][0]:g} in ",
            int(is_bad.argmax()),
            ". Code the events as 1 among 0s, as 2 among 1s, or as a condition, such as status == 2.",
        )
    known: dict[str, Array] = {"event": event - (event_code - 1)}
    if has_entry:
        known["entry"] = columns[0]
    return time, known
