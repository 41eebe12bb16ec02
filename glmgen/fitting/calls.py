"""The calls that fit a model. Each writes down a Specification."""

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from glmgen.errors import DataError
from glmgen.expander import Objective
from glmgen.fitting.fit import Fit, fitted
from glmgen.fitting.specification import Specification
from glmgen.inputs.arguments import Data, RowValues
from glmgen.model.family import Family
from glmgen.model.links import Link
from glmgen.penalties.elastic_net import ElasticNet
from glmgen.solve.settings import Settings


def fit(
    family: Family | str,
    formula: str,
    data: Data,
    *,
    formulas: Mapping[Any, str] | str | None = None,
    absorb: str | Sequence[str] | None = None,
    known: Mapping[Any, RowValues] | None = None,
    freq_weights: RowValues = None,
    offset: RowValues = None,
    prior: Objective | None = None,
    penalty: ElasticNet | str | None = None,
    reml: bool = False,
    quadrature: int | None = None,
    start: ArrayLike | None = None,
    method: str = "auto",
    linear_solver: str = "auto",
    block_diagonal: bool = False,
    max_iter: int | None = None,
    tolerance: float | None = None,
    seed: int | None = 0,
    backend: str = "auto",
    weights: None = None,
) -> Fit:
    """Fit every parameter of a family by maximum likelihood. Rows with a missing value are left out.

    Args:
        family: A Family, or a name from the catalogue.
        formula: The response and the first parameter's terms, as in "y ~ x + g".
        data: A pandas, polars or Dask frame, an Arrow table, or a dict of columns.
        formulas: The other parameters' terms, as in {"phi": "~ x"}, or one formula for them all. The default is "~ 1".
        absorb: Factors that are fitted in the first slot but left out of `coef`, as in "firm + year".
        known: For each known symbol, a column's name, an array or a number.
        freq_weights: How many observations each row stands for; given likewise.
        offset: Added to the first predictor, or a dict by parameter; given likewise.
        prior: An objective to add, such as a NormalPrior. The estimate is then the posterior mode.
        penalty: An ElasticNet, or "jeffreys", which gives finite estimates under separation.
        reml: Integrate out the first parameter's fixed effects too, as lmer does by default.
        quadrature: The points of adaptive Gauss-Hermite quadrature, for each random effect of one grouping. The
            default is Laplace's approximation.
        start: Coefficients to start from. By default they are found from the data.
        method: "auto", "newton", "newton-cg", "irls", "subsampled", "bfgs", "lbfgs" or "gradient".
        linear_solver: "auto", "cholesky", "qr", "lu", "sparse" or "cg".
        block_diagonal: Steps ignore the Hessian's blocks between slots. Standard errors do not.
        max_iter: The most iterations. The default suits the method.
        tolerance: The Newton decrement to stop at: the squared distance to the maximum, in standard errors.
        seed: Chooses the rows of a subsampled Hessian.
        backend: "auto", "c" or "numpy".
        weights: Refused, with advice, since the word has two meanings.
    """
    _refuse_weights(weights)
    specification = Specification(
        "fit", family, data, formula, formulas=formulas, known=known, offset=offset, freq_weights=freq_weights,
        absorb=absorb, prior=prior, penalty=penalty, reml=reml, quadrature=quadrature, start=start, backend=backend,
        settings=Settings(method, linear_solver, max_iter, tolerance, seed, block_diagonal),
    )  # fmt: skip
    return fitted(specification)


def fit_matrix(
    family: Family | str,
    X: Data,
    y: ArrayLike,
    *,
    known: Mapping[Any, ArrayLike] | None = None,
    freq_weights: ArrayLike | None = None,
    offset: RowValues = None,
    prior: Objective | None = None,
    penalty: ElasticNet | str | None = None,
    start: ArrayLike | None = None,
    method: str = "auto",
    linear_solver: str = "auto",
    block_diagonal: bool = False,
    max_iter: int | None = None,
    tolerance: float | None = None,
    seed: int | None = 0,
    backend: str = "auto",
    weights: None = None,
) -> Fit:
    """The same as `fit`, on a matrix or a list with one for each slot. They are read in place.

    No intercept is added to a matrix; a slot with none gets an intercept alone. A missing value is an error.
    """
    _refuse_weights(weights)
    specification = Specification(
        "fit_matrix", family, X, y=y, known=known, offset=offset, freq_weights=freq_weights, prior=prior,
        penalty=penalty, start=start, backend=backend,
        settings=Settings(method, linear_solver, max_iter, tolerance, seed, block_diagonal),
    )  # fmt: skip
    return fitted(specification)


def glm(
    formula: str,
    data: Data,
    *,
    family: Family | str = "gaussian",
    link: str | Link | None = None,
    dispersion: str | None = None,
    absorb: str | Sequence[str] | None = None,
    weights: RowValues = None,
    freq_weights: RowValues = None,
    offset: RowValues = None,
    known: Mapping[Any, RowValues] | None = None,
    penalty: ElasticNet | str | None = None,
    start: ArrayLike | None = None,
    method: str = "auto",
    linear_solver: str = "auto",
    max_iter: int | None = None,
    backend: str = "auto",
) -> Fit:
    """Fit a GLM as R does: expected information, Pearson's dispersion, and R's AIC. Other arguments are `fit`'s.

    Args:
        family: "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "quasibinomial", "quasipoisson", or
            any exponential family.
        link: The mean's link. The default is R's for those names, and otherwise the family's own.
        dispersion: "estimate" makes a family that has none a quasi family, whose errors are scaled by Pearson's.
        weights: Each row's precision: its variance is divided by this. For binomial shares, the number of trials.
        freq_weights: How many observations each row stands for.
    """
    specification = Specification(
        "glm", family, data, formula, link=link, dispersion=dispersion, known=known, offset=offset, weights=weights,
        freq_weights=freq_weights, absorb=absorb, penalty=penalty, start=start, backend=backend,
        settings=Settings(method, linear_solver, max_iter),
    )  # fmt: skip
    return fitted(specification)


def _refuse_weights(weights: object) -> None:
    if weights is not None:
        raise DataError(
            "weights= belongs to glm, where it divides a row's variance. For rows that stand for several observations "
            "give freq_weights=; for sampling weights give freq_weights= too, and cluster= a label for each row."
        )
