"""Which group each row is in, read from the columns of the random effects."""

import numpy as np

from glmgen.arrays import Array, Indices
from glmgen.expander import Expansion


def effect_columns(part: Expansion, places: Indices) -> tuple[Indices, Array]:
    """Each row's group, and what that group's effects multiply in its predictors, of shape (n, J, k).

    `places` has a row for each group, and a column for each of its k effects. A row that no effect touches has the
    group -1.
    """
    numbers = np.arange(1.0, len(places) + 1)
    columns, numbered = (
        np.stack([part.moves(np.bincount(own, values, part.size).astype(float)) for own in places.T], axis=2)
        for values in (np.ones(len(places)), numbers)
    )
    squares = (columns**2).sum(axis=(1, 2))
    groups = (numbered * columns).sum(axis=(1, 2)) / np.where(squares > 0, squares, 1)
    return np.rint(groups).astype(np.intp) - 1, columns
