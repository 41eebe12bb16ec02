"""From an objective to its maximum: check the rank, find a start, climb, and name the outcome."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from glmgen.arrays import Array, Mask, readable
from glmgen.errors import DataError
from glmgen.expander import Penalised
from glmgen.expander.subsets import is_too_wide
from glmgen.solve.aliasing import Aliases, NonFiniteDesignError, find_aliases
from glmgen.solve.boundary import along_walls
from glmgen.solve.cusps import blunted, has_cusps, is_on_a_cusp, through_cusps
from glmgen.solve.exploring import MOST_COEFFICIENTS, rival_starts
from glmgen.solve.kinks import for_a_search, has_kinks, through_kinks
from glmgen.solve.line_search import Point
from glmgen.solve.loop import Ascent, NotFiniteError, Solution, climb
from glmgen.solve.origin import from_the_origin
from glmgen.solve.quasi_newton import starts_without_hessian
from glmgen.solve.separation import clearest_drift
from glmgen.solve.settings import LOOSEST_TOLERANCE, Settings, tolerance_for
from glmgen.solve.start import starts
from glmgen.solve.stationary import look_further

_LEVEL = 1e-3
_BRIEF = 12  # Iterations.
_ON_A_CUSP = (
    "Some rows sit on a cusp of the density, so other maxima may lie close by. The standard errors take the curvature "
    "over a bandwidth, and are rough."
)


class Maximum(NamedTuple):
    """The best point that was found.

    Attributes:
        objective: What was maximised, which has no aliased column.
        at_edge: Which of its coefficients drift to infinity, or belong to a slot that met a wall.
        has_drifted: Whether it is the former.
        aliases: The columns that were left out, if any were.
        lower_maxima: The heights of the other maxima that were found.
        sides: Among all the columns, 1 or -1 for those whose coefficients are infinite, if any were looked for.
        remarks: Sentences for the summary.
        extras: What a penalised fit has to add.
    """

    objective: Penalised
    ascent: Ascent
    status: str
    is_global: bool
    at_edge: Mask
    has_drifted: bool
    aliases: Aliases | None = None
    lower_maxima: tuple[float, ...] = ()
    sides: Array | None = None
    remarks: tuple[str, ...] = ()
    extras: Any = None

    def solution(self) -> Solution:
        return Solution(self.ascent.coef, self.ascent.value, self.status, self.ascent.trace, self.is_global)


def maximum_of_any_rank(
    objective: Penalised, start: ArrayLike | None, settings: Settings, typical_weight: float | None = None
) -> Maximum:
    """Fit a kernel's likelihood. The tolerance is in units of `typical_weight`, which is by default the mean."""
    model = objective.model
    if (weight := model.total_weight()) == 0:
        raise DataError("every row has the weight 0, so there is nothing to fit")
    is_loose = not settings.needs_errors and starts_without_hessian(model)
    tolerance = LOOSEST_TOLERANCE if is_loose else tolerance_for(model.n_rows)
    tolerance *= min(typical_weight or weight / model.n_rows, 1e4)
    settings = replace(settings, default_tolerance=tolerance, has_full_rank=True)
    given = None if start is None else read_start(start, model.size)
    is_any_start = given is None and settings.is_concave and settings.method != "irls"
    if is_any_start and (origin := from_the_origin(objective, settings)):
        best = from_best_start(objective, _then(origin[0], starts(objective, None, settings)), settings)
        return best._replace(ascent=best.ascent.after(origin[1]))
    with np.errstate(all="ignore"):
        aliases, moments = find_aliases(objective, np.zeros(model.size) if given is None else given)
    if aliases is not None:
        objective, settings = objective.with_columns(aliases.keep), replace(settings, has_full_rank=aliases.are_all)
        given = None if given is None else given[aliases.keep]
    tried = starts(objective, moments, settings) if given is None else [given]
    best = from_best_start(objective, tried, settings)
    is_free_to_look = given is None and settings.max_iter is None and 0 < len(best.at_edge) <= MOST_COEFFICIENTS
    if is_free_to_look and not (settings.is_concave or settings.is_concave_in_each_slot or best.status == "separated"):
        with np.errstate(all="ignore"):
            best = _among_rivals(best, rival_starts(objective, moments, best.ascent), settings)
    return best._replace(aliases=aliases)


def _among_rivals(first: Maximum, rivals: list[Array], settings: Settings) -> Maximum:
    """A climb that never levels off, as into a mixture's spike, is no rival of a maximum, however high it gets."""
    found, objective = [first], first.objective
    for start in rivals:
        with suppress(NotFiniteError):
            found.append(maximum_from(objective, start, settings))
    levelled = [x for x in found if x.status == "converged" or abs(x.ascent.last.decrement) < _LEVEL] or found
    top = max(x.ascent.value for x in levelled)
    apart = _LEVEL * objective.model.total_weight() / objective.model.n_rows
    best = min((x for x in levelled if x.ascent.value > top - apart), key=lambda x: x.status != "converged")
    heights = sorted({x.ascent.value for x in found if x.status == "converged"}, reverse=True)
    lower = [height for before, height in pairwise([top, *heights]) if height < before - apart]
    return best._replace(lower_maxima=tuple(lower))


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
            agrees = best is not None and abs(result.ascent.value - best.ascent.value) < 1e-6
            if best is None or result.ascent.value > best.ascent.value + 1e-6:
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
            exact = replace(settings, method="newton-cg" if is_too_wide(objective.likelihood, len(beta)) else "newton")
            ascent, slots = along_walls(objective, beta, ascent, partial(_ascend, exact))
            for slot in slots if ascent.status == "boundary" else ():
                at_edge[objective.model.slices[slot]] = True
        ascent, drift = clearest_drift(objective, ascent)
    status = ascent.status
    if drift:
        status, at_edge = "separated" if drift.is_certain else "boundary", drift.columns
    return Maximum(objective, ascent, status, settings.is_concave and status == "converged", at_edge, drift is not None)


def _at_kinks(objective: Penalised, beta: Array, settings: Settings) -> Maximum:
    """The verdict is that of the most rounded likelihood."""
    verdicts = []

    def ascend(settings: Settings, rounded: Penalised, beta: Array) -> Ascent:
        verdicts.append(found := maximum_from(rounded, beta, settings))
        return found.ascent._replace(status=found.status)

    with np.errstate(all="ignore"):
        ascent = through_kinks(objective, beta, settings, ascend)
    is_global = settings.is_concave and ascent.status == "converged"
    return verdicts[-1]._replace(objective=objective, ascent=ascent, status=ascent.status, is_global=is_global)


def _at_cusps(objective: Penalised, beta: Array, settings: Settings) -> Maximum:
    """Most such maxima have no row on a cusp, and are soon reached from that of the blunted likelihood."""
    with np.errstate(all="ignore"):
        rough = climb(for_a_search(objective, beta), beta, replace(settings, tolerance=1.0), roughly=True)
        with suppress(NotFiniteError):
            brief = replace(settings, max_iter=min(settings.max_iter or _BRIEF, _BRIEF))
            if (plain := climb(objective, rough.coef, brief)).status == "converged":
                found = _where_smooth(objective, plain.last.point, settings)
                return found._replace(ascent=found.ascent.after([*rough.trace, *plain.trace[:-1]]))
        found = _where_smooth(blunted(objective, rough.coef), rough.coef, settings)
        ascent = through_cusps(objective, found.ascent._replace(status=found.status).after(rough.trace), settings)
        remarks = (_ON_A_CUSP,) * is_on_a_cusp(objective.model, ascent.coef)
    return found._replace(objective=objective, ascent=ascent, status=ascent.status, is_global=False, remarks=remarks)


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
