"""Values are matched to rows by position. pandas would match them by label, so a difference is remarked on."""

import sys
from typing import TYPE_CHECKING

from glmgen.errors import GlmgenWarning, warn

if TYPE_CHECKING:
    import pandas as pd


def row_labels(values: object) -> "pd.Index | None":
    pandas = sys.modules.get("pandas")
    return values.index if pandas and isinstance(values, pandas.Series | pandas.DataFrame) else None


def check_order(index: "pd.Index | None", values: object, name: str) -> None:
    labels = None if index is None else row_labels(values)
    if index is None or labels is None or len(labels) != len(index) or labels.equals(index):
        return
    if labels.isin(index).all() and index.isin(labels).all():
        warn(
            GlmgenWarning(
                f"{name} has the data's row labels in another order, but it is matched to the rows by position. To "
                "match by label, give it .loc[data.index]; if its order is meant, give it .to_numpy()."
            )
        )
