"""What the pictures share."""

from typing import Any

from glmgen.optional import require

MOST_POINTS = 5_000
GUIDE = {"color": "0.45", "linewidth": 0.8, "zorder": 1}


def new_figure(rows: int, columns: int, size: tuple[float, float], title: str, **options: Any) -> tuple[Any, Any]:
    pyplot = require("matplotlib.pyplot", "plots")
    figure, panels = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **options)
    figure.suptitle(title, parse_math=False)
    for axes in panels.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels.ravel()


def plain_legend(axes: Any) -> None:
    """It stands beside the panel, where it can hide nothing. A dollar sign in a label stays one."""
    for text in axes.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1)).get_texts():
        text.set_parse_math(False)
