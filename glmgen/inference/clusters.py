"""Read `cluster=`: one way to cluster the rows, or several."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from glmgen.data.order import check_order
from glmgen.data.rows import as_index
from glmgen.errors import DataError
from glmgen.inference.estimate import Training
from glmgen.inputs.arguments import RowValues

Codes = NDArray[np.intp]
_MOST_WAYS = 5


def read_clusters(rows: Training, given: RowValues) -> list[Codes]:
    """For each way, a code for every row that the user gave."""
    if getattr(given, "ndim", 1) == 2:
        ways = [column for _, column in given.items()] if hasattr(given, "items") else list(given.T)
    elif isinstance(given, list | tuple) and len(given) not in (rows.n_given, rows.model.n_rows):
        is_several = all(isinstance(way, str) or np.ndim(way) == 1 for way in given) and 0 < len(given) <= _MOST_WAYS
        ways = list(given) if is_several else [given]
    else:
        ways = [given]
    if not 0 < len(ways) <= _MOST_WAYS:
        raise DataError(f"cluster has {len(ways)} columns, but it may have from 1 to {_MOST_WAYS}")
    return [_codes(rows, way) for way in ways]


def count_clusters(rows: Training, codes: Codes) -> int:
    data = rows.model.in_memory.data
    if (count := np.count_nonzero(np.bincount(codes[as_index(data.numbers)], data.observations))) < 2:
        raise DataError("a clustered covariance needs at least two clusters")
    return int(count)


def intersections(ways: list[Codes]) -> Iterator[tuple[int, Codes]]:
    """With their signs, by inclusion and exclusion."""
    for size in range(1, len(ways) + 1):
        for codes, *others in combinations(ways, size):
            for other in others:
                codes = np.unique(codes * (other.max() + 1) + other, return_inverse=True)[1]
            yield (-1) ** (size + 1), codes


def _codes(rows: Training, clusters: RowValues) -> Codes:
    from glmgen.data.reading import read_column

    fitted, index = as_index(rows.model.in_memory.data.numbers), None if rows.frame is None else rows.frame.index
    if not isinstance(clusters, str):
        column = read_column(clusters, "cluster")
    elif rows.frame is None:
        raise DataError("this fit holds no data frame, so give cluster= an array with a label for each row")
    else:
        column = rows.frame[clusters]
    if len(column) not in (rows.n_given, rows.model.n_rows):
        raise DataError(f"cluster has {len(column)} labels, but the fit has {rows.model.n_rows} rows")
    check_order(index if index is None or len(column) == rows.n_given else index[fitted], clusters, "cluster")
    labels = (column.take(fitted) if len(column) == rows.n_given else column).as_factor()
    if labels.missing is not None:
        raise DataError(f"cluster is missing in {np.count_nonzero(labels.missing)} of the fitted rows")
    codes = np.zeros(rows.n_given, np.intp)
    codes[fitted] = labels.values
    return codes
