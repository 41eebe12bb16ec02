"""From an objective to its maximum: check the rank, find a start, climb, and name the outcome."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from glmgen.arrays import Array, readable
from glmgen.errors import DataError
from glmgen.expander import Penalised
from glmgen.solve.aliasing import NonFiniteDesignError, find_aliases
from glmgen.solve.boundary import along_walls
from glmgen.solve.continuation import NewtonSolver
from glmgen.solve.cusps import blunted, has_cusps, through_cusps
from glmgen.solve.ending import Maximum, among_rivals, ended
from glmgen.solve.exploring import has_rivals, rival_starts
from glmgen.solve.kinks import for_a_search, has_kinks, through_kinks
from glmgen.solve.line_search import Point
from glmgen.solve.linear_programs import as_linear_program
from glmgen.solve.loop import Ascent, NotFiniteError, climb
from glmgen.solve.origin import from_the_origin
from glmgen.solve.plan import Plan
from glmgen.solve.separation import clearest_drift
from glmgen.solve.settings import LOOSEST_TOLERANCE, Settings, tolerance_for
from glmgen.solve.start import starts
from glmgen.solve.stationary import look_further

_BRIEF = 12  # Iterations.


def maximum_of_any_rank(
    objective: Penalised, start: ArrayLike | None, settings: Settings, typical_weight: float | None = None
) -> Maximum:
    """Fit a kernel's likelihood. The tolerance is in units of `typical_weight`, which is by default the mean."""
    model = objective.model
    if (weight := model.total_weight()) == 0:
        raise DataError("every row has the weight 0, so there is nothing to fit")
    is_loose = not settings.needs_errors and Plan(model).starts_on_the_diagonal
    tolerance = LOOSEST_TOLERANCE if is_loose else tolerance_for(model.n_rows)
    tolerance *= min(typical_weight or weight / model.n_rows, 1e4)
    settings = replace(settings, default_tolerance=tolerance, has_full_rank=True)
    given = None if start is None else read_start(start, model.size)
    is_any_start = given is None and settings.is_concave and settings.method != "irls"
    if is_any_start and (origin := from_the_origin(objective, settings)):
        best = from_best_start(objective, _then(origin[0], starts(objective, None, settings)), settings)
        return best.after(origin[1])
    with np.errstate(all="ignore"):
        aliases, moments = find_aliases(objective, np.zeros(model.size) if given is None else given)
    if aliases is not None:
        objective, settings = objective.with_columns(aliases.keep), replace(settings, has_full_rank=aliases.are_all)
        given = None if given is None else given[aliases.keep]
    with np.errstate(all="ignore"):
        if given is None and (solved := as_linear_program(objective, settings)):
            return solved._replace(aliases=aliases)
    tried = starts(objective, moments, settings) if given is None else [given]
    best = from_best_start(objective, tried, settings)
    if given is None and has_rivals(best, settings):
        with np.errstate(all="ignore"):
            rivals = rival_starts(objective, moments, best)
            best = among_rivals(best, rivals, partial(maximum_from, objective, settings=settings))
    return best._replace(aliases=aliases)


def _then(origin: Point, others: Iterable[Array | Point]) -> Iterable[Array | Point]:
    yield origin
    yield from (beta for beta in others if isinstance(beta, Point) or beta.any())


def from_best_start(objective: Penalised, tried: Iterable[Array | Point], settings: Settings) -> Maximum:
    """Solve from one start after another, until the outcome is final."""
    best = None
    with np.errstate(all="ignore"):
        for start in tried:
            try:
                result = maximum_from(objective, start, settings)
            except NotFiniteError:
                if not np.isfinite(objective.model.squares()).all():
                    raise NonFiniteDesignError from None
                continue
            agrees = best is not None and abs(result.value - best.value) < 1e-6
            if best is None or result.value > best.value + 1e-6:
                best = result
            if _is_final(best.status, settings) or (agrees and best.status == result.status == "boundary"):
                break
    if best is None:
        raise NotFiniteError(
            "the log-likelihood is not finite at any start that was tried. Give start= coefficients that keep every "
            "row's parameters in range, or use links that cannot leave it."
        )
    return best


def maximum_from(objective: Penalised, start: Array | Point, settings: Settings) -> Maximum:
    """Climb, get round any wall, and tell a maximum from a drift."""
    beta = start.beta if isinstance(start, Point) else start
    if has_kinks(objective.likelihood):
        return _at_kinks(objective, beta, settings)
    if has_cusps(objective.likelihood):
        return _at_cusps(objective, beta, settings)
    return _where_smooth(objective, start, settings)


def _where_smooth(objective: Penalised, start: Array | Point, settings: Settings) -> Maximum:
    beta = start.beta if isinstance(start, Point) else start
    ascent, at_edge = _ascend(settings, objective, start), np.zeros(len(beta), bool)
    with np.errstate(all="ignore"):
        if not settings.is_concave:
            further = replace(settings, method="auto") if settings.method == "irls" else settings
            ascent = look_further(objective, ascent, partial(_ascend, further))
        if ascent.status == "boundary":
            exact = replace(
                settings, method="newton-cg" if Plan(objective.likelihood, len(beta)).is_too_wide else "newton"
            )
            ascent, slots = along_walls(objective, beta, ascent, partial(_ascend, exact))
            for slot in slots if ascent.status == "boundary" else ():
                at_edge[objective.model.slices[slot]] = True
        ascent, drift = clearest_drift(objective, ascent)
    found = ended(objective, ascent)._replace(at_edge=at_edge)
    if drift:
        status = "separated" if drift.is_certain else "boundary"
        return found._replace(status=status, at_edge=drift.columns, has_drifted=True)
    return found._replace(is_global=settings.is_concave and found.status == "converged")


def _at_kinks(objective: Penalised, beta: Array, settings: Settings) -> Maximum:
    with np.errstate(all="ignore"):
        found = through_kinks(objective, beta, NewtonSolver(settings), partial(maximum_from, settings=settings))
    return found._replace(is_global=settings.is_concave and found.status == "converged")


def _at_cusps(objective: Penalised, beta: Array, settings: Settings) -> Maximum:
    """Most such maxima have no row on a cusp, and are soon reached from that of the blunted likelihood."""
    with np.errstate(all="ignore"):
        rough = climb(for_a_search(objective, beta), beta, replace(settings, tolerance=1.0), roughly=True)
        with suppress(NotFiniteError):
            brief = replace(settings, max_iter=min(settings.max_iter or _BRIEF, _BRIEF))
            if (plain := climb(objective, rough.coef, brief)).status == "converged":
                return _where_smooth(objective, plain.last.point, settings).after([*rough.trace, *plain.trace[:-1]])
        first = _where_smooth(blunted(objective, rough.coef), rough.coef, settings)
        return through_cusps(objective, NewtonSolver(settings), first.after(rough.trace))


def _ascend(settings: Settings, objective: Penalised, start: Array | Point) -> Ascent:
    """Steps that ignore the blocks between slots are followed by exact ones, which give the verdict."""
    model = objective.likelihood
    if model is None or not (settings.block_diagonal or model.in_memory.block_diagonal):
        return climb(objective, start, settings)
    blockwise, exact = (objective.on(model.replace(block_diagonal=flag)) for flag in (True, False))
    beta, limit = start.beta if isinstance(start, Point) else start, settings.max_iter
    first = climb(blockwise, beta, replace(settings, max_iter=2000 if limit is None else limit))
    left = None if limit is None else limit + 1 - len(first.trace)
    last = climb(exact, first.last.point.beta, replace(settings, method="auto", max_iter=left))
    return last.after([row._replace(method=f"block {row.method}") for row in first.trace[:-1]])


def read_start(start: ArrayLike, size: int | None) -> Array:
    beta = np.array(readable(start, "start"), np.float64)
    if beta.ndim != 1 or size not in (None, len(beta)):
        raise DataError(f"start has shape {beta.shape}, but it must be a flat array of {size or 'the'} coefficients")
    return np.where(np.isnan(beta), 0.0, beta)  # An earlier fit's aliased coefficients are NaN.


def _is_final(status: str, settings: Settings) -> bool:
    """Whether another start could do no better."""
    if status == "max_iter":
        return settings.max_iter is not None
    return status in ("converged", "separated") or (settings.is_concave and status == "boundary")
