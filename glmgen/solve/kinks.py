"""The maximum of a likelihood with kinks, as the limit of the maxima with the kinks ever less rounded."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from glmgen.arrays import Array
from glmgen.expander import Likelihood, Penalised
from glmgen.expander.subsets import pilot_rows
from glmgen.runtime.kernel import Kernel
from glmgen.runtime.kinks import Rounded, Spread
from glmgen.solve.cusps import blunted, for_errors_at_cusps, has_cusps
from glmgen.solve.directions import Newton
from glmgen.solve.line_search import evaluate
from glmgen.solve.loop import Ascent, climb
from glmgen.solve.settings import Settings

_SHRINKING, _ROUNDS = 8.0, 10


def has_kinks(model: Likelihood | None) -> bool:
    return model is not None and isinstance(base := model.in_memory.base, Kernel) and base.kinks is not None


def rounded(objective: Penalised, widths: Array) -> Penalised:
    return objective.on(objective.model.replace(base=Rounded(objective.model.in_memory.kernel, widths.tolist())))


def widest(model: Likelihood, beta: Array) -> Array:
    """A width for each kink, at which many rows feel it."""
    return np.array([0.5 * _spread(abs(gaps)) for gaps, _, _ in _gaps(model, beta)])


def for_a_search(objective: Penalised, beta: Array) -> Penalised:
    """Smooth, and with no row done in more bits."""
    objective = objective.on(objective.model.replace(base=objective.model.in_memory.kernel.in_haste()))
    if has_kinks(objective.likelihood):
        objective = rounded(objective, widest(objective.model, beta))
    return blunted(objective, beta) if has_cusps(objective.likelihood) else objective


def with_spread_kinks(objective: Penalised, beta: Array) -> Penalised:
    """For standard errors. The bandwidth is Silverman's, with the exponent that Hall and Sheather found for tests."""
    objective = for_errors_at_cusps(objective, beta)
    if not has_kinks(objective.likelihood):
        return objective
    model = objective.model
    widths = [
        1.5 * _spread(abs(gaps - np.median(gaps))) * model.total_weight() ** (-1 / 3)
        for gaps, _, _ in _gaps(model, beta)
    ]
    return objective.on(model.replace(base=Spread(model.in_memory.kernel, widths)))


def through_kinks(objective: Penalised, beta: Array, settings: Settings, ascend: Callable[..., Ascent]) -> Ascent:
    """Each maximum is off by a multiple of its width, so two of them foretell the next, and at last the limit."""
    for _ in range(2):  # The first widths are those of the start, which may be far off.
        ascent = ascend(settings, rounded(objective, widths := widest(objective.model, beta)), beta)
        beta, trace, before = ascent.coef, ascent.trace, ascent.coef
    status, gaps = ascent.status, _gaps(objective.model, beta)
    if status != "converged":
        return ascent._replace(last=ascent.last._replace(point=ascent.last.point._replace(value=objective(beta, 0)[0])))
    finest = np.array([1e-13 * size for _, _, size in gaps])
    for _ in range(_ROUNDS):
        if ((widths := widths / _SHRINKING) < finest).any():
            break
        stage = rounded(objective, widths)
        tolerance = 1e-4 * min(min(jump * width for (_, jump, _), width in zip(gaps, widths, strict=True)), 1e-4)
        start = max((beta + (beta - before) / _SHRINKING, beta), key=lambda point: _height(stage, point))
        ascent = climb(stage, start, replace(settings, method="auto", tolerance=tolerance), roughly=True)
        before, beta, trace = beta, ascent.coef, [*trace, *ascent.trace]
        status = status if ascent.last.decrement < 1e-6 else "max_iter" if ascent.status == "max_iter" else "stalled"
    beta = max((beta + (beta - before) / (_SHRINKING - 1), beta), key=lambda point: _height(objective, point))
    spread = with_spread_kinks(objective, beta)
    last = Newton(spread, "cholesky").propose(evaluate(spread, beta, 2))
    return Ascent(status, last._replace(step=np.zeros_like(beta), decrement=0.0), trace)


def _height(objective: Penalised, beta: Array) -> float:
    return np.nan_to_num(objective(beta, 0)[0], nan=-np.inf)


def _spread(distances: Array) -> float:
    return (
        float(np.median(distances) * 1.5 if np.median(distances) > 1e-6 * distances.mean() else distances.mean()) or 1.0
    )


def _gaps(model: Likelihood, beta: Array) -> list[tuple[Array, float, float]]:
    """For each kink: the gaps of some rows that have it, its usual jump, and the size of what a gap is made from."""
    part = pilot_rows(model)
    u, kinks, found = part.predictors(beta), part.kernel.kinks, []
    assert kinks is not None
    for gap, *rest in kinks([*u.T, part.y, *part.known.values()]):
        jump, size = abs(rest[u.shape[1]]), abs(rest[: u.shape[1]] * u.T).sum(axis=0)
        has_it = (jump > 1e-9 * np.nanmax(jump, initial=0)) & (part.weights > 0)
        found.append(
            (gap[has_it], float(np.median(jump[has_it])), float(size[has_it].max()))
            if has_it.any()
            else (np.ones(1), 1.0, 0.0)
        )
    return found
