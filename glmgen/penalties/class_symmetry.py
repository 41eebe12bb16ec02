"""An elastic net that treats every class alike.

A multinomial model's slopes are those of each class less those of the first: β = b - b₀. The penalty belongs on b,
where no class is special, so the first class's slopes become variables too.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from glmgen.penalties.elastic_net import Costs


def class_basis(names: list[tuple[str, str]], slots: int, costs: Costs) -> tuple[Any, Costs]:
    """The matrix from the variables to the coefficients, or None if they are the same; and the variables' costs.

    A column that only some classes have, or whose weights differ, or that has a bound, is about the first class.
    """
    from scipy.sparse import coo_array, eye_array, hstack

    by_term = defaultdict(list)
    for place, (_, term) in enumerate(names):
        by_term[term].append(place)
    shared = [places for places in by_term.values() if len(places) == slots and _are_alike(costs.of(places))]
    if not shared:
        return None, costs
    rows, columns = np.ravel(shared), np.repeat(range(len(shared)), slots)
    first_class = coo_array((-np.ones(len(rows)), (rows, columns)), shape=(len(names), len(shared)))
    basis = hstack([eye_array(len(names)), first_class], format="csc")
    return basis, costs.of([*range(len(names)), *(places[0] for places in shared)])


def _are_alike(costs: Costs) -> bool:
    is_penalised = costs.absolute[0] > 0 or costs.squared[0] > 0
    is_unbounded = np.isinf(costs.lower).all() and np.isinf(costs.upper).all()
    are_equal = all(np.allclose(each, each[0], rtol=1e-9, atol=0) for each in (costs.absolute, costs.squared))
    return bool(is_penalised and is_unbounded and are_equal)
