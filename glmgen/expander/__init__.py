"""From rows to coefficients: designs, objectives and the passes over the data."""

from glmgen.expander.design import Columns, Dense, Design, Intercept, Stacked
from glmgen.expander.likelihood import Expansion, Likelihood
from glmgen.expander.objectives import Objective
from glmgen.expander.penalised import Penalised, Penalty
from glmgen.expander.sparse import Categorical, Sparse

__all__ = [
    "Categorical",
    "Columns",
    "Dense",
    "Design",
    "Expansion",
    "Intercept",
    "Likelihood",
    "Objective",
    "Penalised",
    "Penalty",
    "Sparse",
    "Stacked",
]
