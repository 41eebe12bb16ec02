"""The elastic net's whole path, and its cross-validation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from glmgen.arrays import Array
from glmgen.data.rows import as_index
from glmgen.errors import ConvergenceWarning, DataError, warn
from glmgen.expander import Expansion, Penalised
from glmgen.expander.subsets import row_width
from glmgen.fitting.classes import family_for
from glmgen.fitting.fit import Fit, fitted
from glmgen.fitting.maximum_likelihood import compiled, for_family
from glmgen.fitting.penalised import Net, Problem
from glmgen.fitting.specification import Specification
from glmgen.inference.clusters import read_clusters
from glmgen.inference.estimate import Training
from glmgen.inputs.arguments import Data, RowValues
from glmgen.model.family import Family
from glmgen.penalties.elastic_net import ElasticNet
from glmgen.pickling import recorded_fields
from glmgen.solve.aliasing import NonFiniteDesignError
from glmgen.solve.settings import Settings

if TYPE_CHECKING:
    import pandas as pd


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
        cv: The number of folds, or a column or an array with each row's fold.
        seed: Chooses the folds.
        tolerance: As in `fit`. By default it loosens with the size of the data, up to a tenth of a standard error.
    """
    net = ElasticNet(0.0, l1_ratio, standardize, weights=penalty_weights, lower=lower, upper=upper)
    rows = (
        {"data": data, "formula": formula, "formulas": formulas}
        if isinstance(formula, str)
        else {"data": formula, "y": data}
    )
    specification = Specification(
        "fit" if isinstance(formula, str) else "fit_matrix", family, known=known, offset=offset,
        freq_weights=freq_weights, backend=backend, **rows,
    ).with_snapshot()  # fmt: skip
    declared = family_for(specification)
    inputs = specification.read(declared, known, formulas)
    if inputs.recipe.of_role("smooth", "random").any():
        raise DataError("an elastic net does not go with smooths or random effects")
    model = compiled(declared, inputs, backend)
    settings = for_family(Settings(tolerance=tolerance), declared, model.in_memory.kernel.backend, ())
    problem = Problem(declared, inputs.recipe, inputs.names, Penalised(model), np.ones(model.size, bool), settings)
    tolerance = tolerance or float(np.clip(1e-16 * (model.n_rows * row_width(model)[0]) ** 2, 1e-13, 1e-2))
    try:
        whole = Net(problem, net)
    except NonFiniteDesignError:
        raise inputs.nonfinite_error() from None
    grid = _grid(
        whole.largest_alpha(l1_ratio), alphas, n_alphas, min_ratio or (1e-4 if model.n_rows > model.size else 1e-2)
    )
    coef = _along(whole, grid, tolerance)
    if len(coef) < len(grid):
        warn(ConvergenceWarning(f"the path ends before alpha {grid[len(coef)]:.4g}, where the fit has no maximum"))
    path = Path(grid[: len(coef)], coef, list(compress(inputs.names, inputs.recipe.shown)))
    if cv is None:
        return path
    folds, count = _folds(cv, seed, Training(model, problem.columns, coef[0], None, inputs.n_given, frame=inputs.frame))
    scores = _scores(problem, net, path.alphas, tolerance, folds, count)
    best = int(np.nanargmax(scores[:, 0]))
    sparse = path.alphas[np.argmax(scores[:, 0] >= scores[best, 0] - scores[best, 1])]
    fit = fitted(replace(specification, penalty=replace(net, alpha=float(path.alphas[best]))))
    return replace(path, scores=scores, best_alpha=float(path.alphas[best]), sparse_alpha=float(sparse), fit=fit)


def _grid(top: float, given: Sequence[float] | None, count: int, ratio: float) -> Array:
    if given is not None:
        if (
            not (alphas := -np.sort(-np.ravel(given).astype(float))).size
            or not ((alphas >= 0) & (alphas < np.inf)).all()
        ):
            raise DataError("alphas must be some numbers, each 0 or more")
        return alphas
    if not isinstance(count, int | np.integer) or count < 1 or not 0 < ratio < 1:
        raise DataError("n_alphas must be a positive whole number, and min_ratio must lie between 0 and 1")
    if not top > 0:
        raise DataError("the model has no slope that a penalty could shrink, so it has no path")
    return (1 + 1e-9) * top * np.geomspace(1, ratio, count)


def _along(net: Net, alphas: Array, tolerance: float) -> Array:
    coef = np.full((len(alphas), len(net.keep)), np.nan)
    for number, alpha in enumerate(alphas):
        ascent, coef[number, net.keep] = net.solve(alpha, tolerance)
        if ascent.status != "converged":
            if number == 0:
                raise DataError(f"the fit at the first alpha ended as {ascent.status!r}")
            return coef[:number]
    return coef


def _folds(cv: Any, seed: int, rows: Training) -> tuple[Any, int]:
    """A function from a part to its rows' folds, and their number."""
    if isinstance(cv, int | np.integer):
        if not 2 <= cv <= rows.whole.n_rows:
            raise DataError(f"cv must be from 2 to the number of rows, not {cv}")
        if not rows.whole.is_local:
            return lambda part: (((np.asarray(part.data.numbers) + seed) * 0.6180339887498949) % 1 * cv).astype(
                int
            ), int(cv)
        codes = np.zeros(rows.n_given, int)
        codes[as_index(rows.whole.in_memory.data.numbers)] = (
            np.random.default_rng(seed).permutation(rows.whole.n_rows) % cv
        )
    elif not rows.whole.is_local:
        raise DataError("on Dask, cv must be a number of folds")
    elif not (codes := read_clusters(rows, cv)[0]).any():
        raise DataError("cv needs at least two folds")
    return lambda part: codes[as_index(part.data.numbers)], int(codes.max()) + 1


def _scores(problem: Problem, net: ElasticNet, alphas: Array, tolerance: float, folds: Any, count: int) -> Array:
    def only(fold: int, is_held_out: bool, part: Expansion) -> Expansion:
        chosen = (folds(part) == fold) == is_held_out
        return part.take(chosen) if is_held_out else part.replace(counts=part.data.or_ones(part.data.counts) * chosen)

    sums, model = np.full((count, 1 + len(alphas)), np.nan), problem.objective.model
    for fold in range(count):
        coef = _along(
            Net(problem._replace(objective=Penalised(model.map(partial(only, fold, False)))), net), alphas, tolerance
        )
        sums[fold, : 1 + len(coef)] = np.sum(model.each(lambda part: _held_out(only(fold, True, part), coef)), axis=0)  # noqa: B023
    sums = sums[sums[:, 0] > 0]
    shares, scores = sums[:, 0] / sums[:, 0].sum(), sums[:, 1:] / sums[:, :1]
    with np.errstate(invalid="ignore"):
        return np.c_[(mean := shares @ scores), np.sqrt(shares @ (scores - mean) ** 2 / (len(sums) - 1))]


def _held_out(part: Expansion, coef: Array) -> list[float]:
    return [part.weights.sum(), *(part(np.nan_to_num(beta), 0)[0] if part.n_rows else 0.0 for beta in coef)]
