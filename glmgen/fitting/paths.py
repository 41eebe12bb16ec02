"""The elastic net's whole path, and its cross-validation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from glmgen.arrays import Array
from glmgen.errors import ConvergenceWarning, DataError, warn
from glmgen.expander import Penalised
from glmgen.expander.subsets import observations, row_width
from glmgen.fitting.classes import family_for
from glmgen.fitting.cross_validation import cross_validate, read_folds
from glmgen.fitting.estimators.choosing import task_of
from glmgen.fitting.estimators.elastic_net import Net
from glmgen.fitting.fit import Fit, fitted
from glmgen.fitting.maximum_likelihood import compiled
from glmgen.fitting.specification import Specification
from glmgen.formula.roles import Role
from glmgen.inputs.arguments import Data, RowValues
from glmgen.inputs.matrices import with_formulas
from glmgen.model.family import Family
from glmgen.penalties.elastic_net import ElasticNet
from glmgen.pickling import recorded_fields
from glmgen.solve.aliasing import NonFiniteDesignError
from glmgen.solve.settings import Settings

if TYPE_CHECKING:
    import pandas as pd

# A hundred trace a smooth path, so this is far more than any use needs.
_MOST_ALPHAS = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class Path:
    """What `fit_path` returns. Without `cv`, the last four are None.

    Attributes:
        alphas: From the largest down.
        coef: A row for each alpha.
        names: A (parameter, term) pair for each column.
        scores: For each alpha, the mean log-likelihood of the rows that were held out, and its standard error.
        best_alpha: The one with the highest score.
        sparse_alpha: The largest whose score is within one standard error of that.
        fit: The fit at the best alpha.
    """

    alphas: Array
    coef: Array
    names: list[tuple[str, str]]
    scores: Array | None = None
    best_alpha: float | None = None
    sparse_alpha: float | None = None
    fit: Fit | None = None

    __reduce__ = recorded_fields

    def table(self) -> "pd.DataFrame":
        """For each alpha, the number of coefficients that are not 0, and any scores."""
        import pandas as pd

        table = pd.DataFrame(
            {"nonzero": (np.nan_to_num(self.coef) != 0).sum(axis=1)}, pd.Index(self.alphas, name="alpha")
        )
        return table if self.scores is None else table.assign(log_score=self.scores[:, 0], stderr=self.scores[:, 1])

    def __repr__(self) -> str:
        best = "" if self.best_alpha is None else f", best {self.best_alpha:.4g}"
        return f"<Path of {len(self.alphas)} alphas from {self.alphas[0]:.4g} to {self.alphas[-1]:.4g}{best}>"


def fit_path(
    family: Family | str, formula: Any, data: Data, *, l1_ratio: float = 1.0, n_alphas: int = 100,
    min_ratio: float | None = None, alphas: Sequence[float] | None = None, cv: Any = None, seed: int = 0,
    standardize: bool = True, penalty_weights: Any = 1.0, lower: Any = -np.inf, upper: Any = np.inf,
    formulas: Mapping[Any, str] | str | None = None, known: Mapping[Any, RowValues] | None = None,
    freq_weights: RowValues = None, offset: RowValues = None, tolerance: float | None = None, backend: str = "auto",
) -> Path:  # fmt: skip
    """Fit an elastic net at many alphas. Other arguments are those of `ElasticNet` and of `fit`.

    Args:
        formula: A formula; or matrices, as in `fit_matrix`, with the response in place of `data`.
        n_alphas: How many, evenly spaced in the logarithm, from the least at which every slope is 0.
        min_ratio: The last over the first. The default is 0.0001, or 0.01 with more columns than rows.
        alphas: The alphas themselves.
        cv: The number of folds; a column or an array with each row's fold; or a scikit-learn splitter, or its splits.
            Given a number, the observations that a row stands for are dealt among the folds.
        formulas: With matrices, "~ 0" holds a later parameter's predictor at 0, and "~ 1" fits a constant.
        seed: Chooses the folds.
        tolerance: As in `fit`. By default it loosens with the size of the data, up to a tenth of a standard error.
    """
    net = ElasticNet(0.0, l1_ratio, standardize, weights=penalty_weights, lower=lower, upper=upper)
    specification = _specification(family, formula, data, formulas)
    specification = replace(specification, known=known, offset=offset, freq_weights=freq_weights, backend=backend)
    _check_count(n_alphas if alphas is None else np.size(alphas))
    declared = family_for(specification)
    inputs = specification.read(declared, known, specification.formulas)
    if inputs.recipe.has_role(Role.SMOOTH, Role.RANDOM):
        raise DataError("an elastic net does not go with smooths or random effects")
    model = compiled(declared, inputs, backend)
    task = task_of(declared, inputs, Penalised(model), Settings(tolerance=tolerance))
    folds = None if cv is None else read_folds(cv, seed, model, inputs)
    tolerance = tolerance or float(np.clip(1e-16 * (model.n_rows * row_width(model)[0]) ** 2, 1e-13, 1e-2))
    try:
        whole = Net(task, net)
    except NonFiniteDesignError:
        raise inputs.nonfinite_error() from None
    if alphas is None:
        default_ratio = 1e-4 if observations(model) > model.size else 1e-2
        grid = _grid(whole.largest_alpha(), n_alphas, default_ratio if min_ratio is None else min_ratio)
    else:
        grid = _given_grid(alphas)
    path = _path(whole, grid, tolerance, inputs.names)
    if folds is None:
        return path
    scores = cross_validate(task, net, whole, path.alphas, tolerance, folds)
    best = int(np.nanargmax(scores[:, 0]))
    sparse = path.alphas[np.argmax(scores[:, 0] >= scores[best, 0] - scores[best, 1])]
    fit = fitted(replace(specification, penalty=replace(net, alpha=float(path.alphas[best]))))
    return replace(path, scores=scores, best_alpha=float(path.alphas[best]), sparse_alpha=float(sparse), fit=fit)


def _specification(family: Family | str, formula: Any, data: Data, formulas: Any) -> Specification:
    if isinstance(formula, str):
        return Specification("fit", family, data, formula, formulas=formulas).with_snapshot()
    specification = Specification("fit_matrix", family, formula, y=data)
    if formulas is None:
        return specification
    return replace(specification, data=with_formulas(family_for(specification), formula, formulas))


def _check_count(count: object) -> None:
    if not isinstance(count, int | np.integer) or count < 1:
        raise DataError("n_alphas must be a positive whole number, and alphas must be some numbers")
    if count > _MOST_ALPHAS:
        raise DataError(f"a path has at most {_MOST_ALPHAS:,} alphas, not {count:,}")


def _grid(top: float, count: int, ratio: float) -> Array:
    if not 0 < ratio < 1:
        raise DataError("min_ratio must lie between 0 and 1")
    if not top > 0:
        raise DataError("the model has no slope that a penalty could shrink, so it has no path")
    return (1 + 1e-9) * top * np.geomspace(1, ratio, count)


def _given_grid(given: Sequence[float]) -> Array:
    alphas = -np.sort(-np.ravel(given).astype(float))
    if not ((alphas >= 0) & (alphas < np.inf)).all():
        raise DataError("alphas must be some numbers, each 0 or more")
    return alphas


def _path(net: Net, alphas: Array, tolerance: float, names: list[tuple[str, str]]) -> Path:
    maxima = net.along(alphas, tolerance)
    if (status := maxima[-1].status) != "converged":
        maxima.pop()
        if not maxima:
            raise DataError(f"the fit at the first alpha ended as {status!r}")
        warn(ConvergenceWarning(f"the path ends before alpha {alphas[len(maxima)]:.4g}, where the fit has no maximum"))
    coef = np.full((len(maxima), len(names)), np.nan)
    coef[:, net.free.keep] = net.coefficients_along(alphas, maxima)
    return Path(alphas[: len(maxima)], coef, names)
