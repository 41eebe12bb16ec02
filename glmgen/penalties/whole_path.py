"""An elastic net's whole path in one call to C, where a pass is too short to be worth a call of its own."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from glmgen.arrays import Array
from glmgen.expander import Expansion, Likelihood
from glmgen.penalties.elastic_net import Costs
from glmgen.runtime.build import ffi, load_library
from glmgen.templating import render

# The factor of the active variables is dense, and so are cross-products.
_MOST_ACTIVE = 2_500
# Of the design's dense copy. And of its active columns, past which a sample's curvature and threads do better.
_MOST_ENTRIES, _MOST_ACTIVE_ENTRIES = 30_000_000, 1_500_000
# Cross-products lose the digits of a column that the others explain but for this share of its squares.
_LEAST_OWN_SHARE = 1e-6


class Found(NamedTuple):
    """For as many of the alphas as were solved: the coefficients, and the log-likelihood's gain from the start."""

    coef: Array
    gains: Array


@cache
def _library() -> Any:
    return load_library(render("lasso/path.c.j2"), render("lasso/interface.h.j2"))


def whole_path(
    model: Likelihood, costs: Costs, start: Array, alphas: Array, tolerance: float, is_quadratic: bool
) -> Found:
    """The likelihood must be smooth and concave, with columns in its first slot alone.

    One that `is_quadratic` reads its rows once, for their cross-products.
    """
    fields = _cross_products(model, start) if is_quadratic and model.size <= min(model.n_rows, _MOST_ACTIVE) else None
    if fields is None and model.is_local and _is_small(model):
        fields = _rows(model.in_memory)
    coef, gains = np.empty((len(alphas), model.size)), np.empty(len(alphas))
    if fields is None or not len(alphas) or not model.size:
        return Found(coef[:0], gains[:0])

    library = _library()
    fields |= {name: _address(getattr(costs, name)) for name in ("absolute", "squared", "lower", "upper")}
    kept_alive = fields.pop("kept_alive", None)
    problem = ffi.new("glmgen_lasso *", {"size": model.size, "most_active": min(model.size, _MOST_ACTIVE), **fields})
    arguments = _address(start), _address(alphas), len(alphas), tolerance, _address(coef), _address(gains)
    solved = library.glmgen_lasso_path(problem, *arguments)
    del kept_alive
    return Found(coef[:solved], gains[:solved])


def _is_small(model: Likelihood) -> bool:
    active = min(model.size, model.n_rows)
    most_entries = _MOST_ACTIVE_ENTRIES if model.in_memory.designs[0].is_sparse else _MOST_ENTRIES
    return model.n_rows * model.size <= most_entries and model.n_rows * active <= _MOST_ACTIVE_ENTRIES


def _cross_products(model: Likelihood, start: Array) -> dict[str, Any] | None:
    _, gradient, hessian = model(start)
    scale = np.sqrt(np.abs(hessian.diagonal())) + 1e-300
    try:
        own_shares = np.linalg.cholesky(-hessian / scale / scale[:, None]).diagonal() ** 2
    except np.linalg.LinAlgError:
        return None
    if not own_shares.min() > _LEAST_OWN_SHARE:
        return None
    return {"length": model.size, "columns": _address(-hessian), "linear": _address(gradient)}


def _rows(model: Expansion) -> dict[str, Any]:
    """Those of weight 0 are left out, as a fold's held-out rows are."""
    if not (is_counted := model.weights > 0).all():
        model = model.take(np.flatnonzero(is_counted))
    kernel, offsets = model.kernel, model.predictors(np.zeros(model.size)).T
    inputs = list(map(_address, kernel.completed([*offsets, model.y, *model.known.values()])))
    outputs = list(map(_address, np.empty(((kernel.slots + 1) * (kernel.slots + 2) // 2, model.n_rows))))
    return {
        "length": model.n_rows,
        "slots": kernel.slots,
        "columns": _address(model.designs[0].dense_rows(0, model.n_rows).T),
        "weights": _address(model.weights),
        "offset": inputs[0],
        "block": kernel.block,
        "in": ffi.new("double *[]", inputs),
        "out": ffi.new("double *[]", outputs),
        "kept_alive": (inputs, outputs),
    }


def _address(array: Array) -> Any:
    """It keeps its array alive."""
    return ffi.from_buffer("double[]", np.ascontiguousarray(array, np.float64))
