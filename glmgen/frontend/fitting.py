"""Maximum likelihood, and the posterior mode, from a formula or from matrices."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from glmgen.errors import ConvergenceWarning, DataError, RankWarning, SeparationWarning, warn
from glmgen.expander import Expansion, NormalPrior, Objective
from glmgen.frontend.data import read_frame, read_matrices
from glmgen.frontend.inputs import Inputs
from glmgen.kernels.compile import compile
from glmgen.kernels.concavity import proved_concavity
from glmgen.model.catalogue import as_family
from glmgen.model.family import Family
from glmgen.results.covariance import information, scoring_base
from glmgen.results.fit import Fit
from glmgen.results.summary import aliased_note, outcome
from glmgen.results.training import Training
from glmgen.solve.directions import is_too_wide
from glmgen.solve.estimate import Estimate, Settings, estimate
from glmgen.solve.parts import split
from glmgen.solve.rank import NonFiniteDesignError


def fit(
    family: Family | str,
    formula: str,
    data: Any,
    *,
    formulas: Mapping[Any, str] | str | None = None,
    known: Mapping[Any, Any] | None = None,
    freq_weights: Any = None,
    offset: Any = None,
    prior: Objective | None = None,
    start: ArrayLike | None = None,
    method: str = "auto",
    linear_solver: str = "auto",
    block_diagonal: bool = False,
    max_iter: int | None = None,
    tolerance: float | None = None,
    seed: int | None = 0,
    backend: str = "auto",
) -> Fit:
    """Fit every parameter of a family by maximum likelihood. Rows with a missing value are left out.

    Args:
        family: A Family, or a name from the catalogue.
        formula: The response and the first parameter's terms, as in "y ~ x + g".
        data: A pandas or polars frame, or a dict of columns.
        formulas: The other parameters' terms, as in {"phi": "~ x"}, or one formula for them all. The default is "~ 1".
        known: For each known symbol, a column's name, an array or a number.
        freq_weights: How many observations each row stands for; given likewise.
        offset: Added to the first predictor, or a dict by parameter; given likewise.
        prior: An objective to add, such as a NormalPrior. The estimate is then the posterior mode.
        start: Coefficients to start from. By default they are found from the data.
        method: "auto", "newton", "newton-cg", "irls", "subsampled", "bfgs", "lbfgs" or "gradient".
        linear_solver: "auto", "cholesky", "qr", "lu", "sparse" or "cg".
        block_diagonal: Steps ignore the Hessian's blocks between slots. Standard errors do not.
        max_iter: The most iterations. The default suits the method.
        tolerance: The Newton decrement to stop at: the squared distance to the maximum, in standard errors.
        seed: Chooses the rows of a subsampled Hessian.
        backend: "auto", "c" or "numpy".
    """
    family = as_family(family)
    settings = Settings(method, linear_solver, max_iter, tolerance, seed, block_diagonal)
    inputs = read_frame(family, formula, data, formulas, known, offset, {"freq_weights": freq_weights})
    return _fit(family, inputs, prior, start, settings, backend)


def fit_matrix(
    family: Family | str,
    X: Any,
    y: ArrayLike,
    *,
    known: Mapping[Any, ArrayLike] | None = None,
    freq_weights: ArrayLike | None = None,
    offset: Any = None,
    prior: Objective | None = None,
    start: ArrayLike | None = None,
    method: str = "auto",
    linear_solver: str = "auto",
    block_diagonal: bool = False,
    max_iter: int | None = None,
    tolerance: float | None = None,
    seed: int | None = 0,
    backend: str = "auto",
) -> Fit:
    """The same as `fit`, on a matrix or a list with one for each slot. They are read in place.

    No intercept is added to a matrix; a slot with none gets an intercept alone. A missing value is an error.
    """
    family = as_family(family)
    settings = Settings(method, linear_solver, max_iter, tolerance, seed, block_diagonal)
    inputs = read_matrices(family, X, y, known, offset, {"freq_weights": freq_weights})
    return _fit(family, inputs, prior, start, settings, backend)


def _fit(family: Family, inputs: Inputs, prior: Any, start: Any, settings: Settings, backend: str) -> Fit:
    counts = inputs.read_weights("freq_weights")
    model = inputs.expansion(family, compile(family, backend), counts)
    found = run(family, inputs, model, prior, start, settings)
    result = as_fit(family, inputs, found, len(inputs.y) if counts is None else counts.sum())
    rows = result._rows("")
    rows.counts, rows.prior = counts, prior
    if prior is not None:
        result.loglik, result._has_prior = rows.model(rows.beta, 0)[0], True
    if not is_too_wide(rows.model, len(rows.beta)):
        result._keep_covariance(information(family, rows, False, found.solution._curvature))
    return with_warnings(result)


@lru_cache(maxsize=256)
def _is_concave(family: Family) -> bool:
    return proved_concavity(family).verdict == "concave"


def for_family(settings: Settings, family: Family, backend: str, others: list[Objective]) -> Settings:
    """Add what a family knows about its objective, to which `others` are added."""
    return replace(
        settings,
        concave=_is_concave(family) and all(isinstance(term, NormalPrior) for term in others),
        scoring_base=scoring_base(family, backend) if settings.method == "irls" else None,
    )


def run(family: Family, inputs: Inputs, model: Expansion, prior: Any, start: Any, settings: Settings) -> Estimate:
    if prior is not None and not isinstance(prior, Objective):
        raise DataError(f"prior must be an objective, such as NormalPrior(0, 10), not {type(prior).__name__}")
    if prior is not None and prior.size not in (None, model.size):
        raise DataError(f"the prior is for {prior.size} coefficients, but the model has {model.size}: {inputs.names}")
    settings = for_family(settings, family, model.base.backend, [] if prior is None else list(prior.terms))  # type: ignore[attr-defined]
    try:
        return estimate(model, prior, start, settings)
    except NonFiniteDesignError:
        raise inputs.nonfinite_error() from None


def as_fit(family: Family, inputs: Inputs, found: Estimate, nobs: float) -> Fit:
    solution = found.solution
    # Among a few classes, any drift rules some class out for some rows.
    is_separated = found.has_drifted and family.support.discrete and family.support.high < np.inf
    coef = np.full(len(found.keep), np.nan)
    coef[found.keep] = solution.coef
    return Fit(
        family=family,
        names=inputs.names,
        coef=coef,
        loglik=solution.value,
        nobs=int(nobs) if nobs == int(nobs) else float(nobs),
        n_dropped=inputs.n_dropped,
        status="separated" if is_separated else solution.status,
        is_global=solution.is_global,
        trace=solution.trace,
        _recipe=inputs.recipe,
        _at_edge=np.flatnonzero(found.keep)[found.at_edge].tolist(),
        _training=Training(split(found.objective)[0], solution.coef, frame=inputs.frame, used=inputs.used),
    )


def with_warnings(result: Fit) -> Fit:
    for note in aliased_note(result):
        warn(RankWarning(note))
    if not result.converged:
        warn((SeparationWarning if result.status == "separated" else ConvergenceWarning)(outcome(result)))
    return result
