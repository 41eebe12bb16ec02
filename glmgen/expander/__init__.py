"""From rows to coefficients: designs, objectives and the passes over the data."""

from glmgen.expander.design import Columns, Dense, Design, Intercept, Stacked, as_design
from glmgen.expander.expansion import Expansion
from glmgen.expander.objective import NormalPrior, Objective
from glmgen.expander.sparse import Categorical, Sparse

__all__ = [
    "Categorical",
    "Columns",
    "Dense",
    "Design",
    "Expansion",
    "Intercept",
    "NormalPrior",
    "Objective",
    "Sparse",
    "Stacked",
    "as_design",
]
