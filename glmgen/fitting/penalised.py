"""What a penalised fit hands back, and the fits under an elastic net and under Jeffreys' penalty."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from glmgen.arrays import Array, Mask
from glmgen.distributions.distribution import expected_base
from glmgen.errors import DataError
from glmgen.expander import Objective, Penalised
from glmgen.expander.subsets import is_narrow
from glmgen.inference.penalisation import Penalisation
from glmgen.inputs.recipe import Recipe
from glmgen.model.family import Family
from glmgen.model.features import has_kinks, seen_flag
from glmgen.penalties.elastic_net import Costs, ElasticNet, column_costs
from glmgen.penalties.jeffreys import Jeffreys
from glmgen.penalties.proximal import Proximal
from glmgen.solve.aliasing import Aliases, find_aliases
from glmgen.solve.curvature.dense import Cholesky
from glmgen.solve.line_search import evaluate
from glmgen.solve.loop import Ascent
from glmgen.solve.maximum import Maximum, from_best_start, maximum_of_any_rank
from glmgen.solve.settings import Settings, tolerance_for
from glmgen.solve.start import starts


class Problem(NamedTuple):
    """`columns` marks those of the recipe that the objective has."""

    family: Family
    recipe: Recipe
    names: list[tuple[str, str]]
    objective: Penalised
    columns: Mask
    settings: Settings

    def require_smooth(self, purpose: str) -> None:
        if has_kinks(self.family):
            raise DataError(f"{purpose} needs the curvature of the log-density, but {self.family.name!r} has a kink")


class Extras(NamedTuple):
    """
    Attributes:
        quadratic: What is added to the likelihood, on all the recipe's columns.
        loglik: The marginal one, with random effects.
        covariance: Of the shown coefficients that are not aliased, where the information does not give it.
    """

    penalty: Penalisation
    quadratic: Objective | None = None
    loglik: float | None = None
    covariance: Array | None = None


def first_fit(problem: Problem, is_free: Mask) -> tuple[Maximum | None, Array, Aliases | None]:
    """The maximum over the columns that no penalty holds, and their aliases among all the columns."""
    from scipy.sparse import csc_array

    beta = np.zeros(len(is_free))
    if not is_free.any():
        return None, beta, None
    found = maximum_of_any_rank(
        problem.objective.with_columns(is_free), None, replace(problem.settings, max_iter=None, tolerance=None)
    )
    places, keep = np.flatnonzero(is_free), np.ones(len(is_free), bool)
    if found.aliases is None:
        beta[places] = found.ascent.coef
        return found, beta, None
    keep[places], own = found.aliases.keep, found.aliases.relations.tocoo()
    beta[is_free & keep] = found.ascent.coef
    relations = csc_array((own.data, (places[own.row], own.col)), shape=(len(keep), own.shape[1]))
    return found, beta[keep], found.aliases._replace(keep=keep, relations=relations)


def drifting(first: Maximum | None, is_free: Mask) -> Mask:
    """A column that no penalty holds, and that separates the rows alone, does so in the whole model too."""
    at_edge = np.zeros(len(is_free), bool)
    if first is not None and first.status == "separated":
        at_edge[is_free] = first.at_edge
    return at_edge


class Net:
    """An elastic net on one objective, ready for any alpha."""

    def __init__(self, problem: Problem, net: ElasticNet) -> None:
        problem.require_smooth("an elastic net")
        costs = column_costs(net, problem.objective.model, problem.recipe.shown[problem.columns], _places(problem))
        self._first, beta, self.aliases = first_fit(problem, _is_free(costs))
        self.keep = np.ones(len(beta), bool) if self.aliases is None else self.aliases.keep
        self.objective, self.costs = problem.objective.with_columns(self.keep), costs.of(self.keep)
        self._start, self._settings = np.clip(beta, self.costs.lower, self.costs.upper), problem.settings
        self._direction = Proximal(self.objective, self.costs)

    def largest_alpha(self, l1_ratio: float) -> float:
        """The least at which every slope is 0. For ridge regression, that of an l1_ratio of 0.001."""
        costs, gradient = self.costs, self._direction.smooth_part(self._start)[1]
        pushes = np.maximum(gradient * (costs.upper > 0), -gradient * (costs.lower < 0))
        prices = costs.absolute if l1_ratio else 1e-3 * np.sqrt(costs.squared * self.objective.model.total_weight())
        return float((pushes[prices > 0] / prices[prices > 0]).max(initial=0.0))

    def solve(self, alpha: float, tolerance: float) -> tuple[Ascent, Array]:
        ascent, beta = self._direction.solve(alpha, self._start, tolerance, self._settings.max_iter)
        self._start = ascent.last.point.beta
        return ascent, beta

    def maximum(self, net: ElasticNet) -> Maximum:
        """With more columns than rows, the way down from the largest alpha keeps the working set small."""
        model, top = self.objective.model, self.largest_alpha(net.l1_ratio)
        if model.size > min(model.n_rows, 256) and net.l1_ratio and 0 < net.alpha < top:
            for alpha in np.geomspace(top, net.alpha, int(3 * np.log(top / net.alpha)) + 2)[1:-1]:
                self.solve(alpha, 1e-2)
        ascent, beta = self.solve(net.alpha, self._settings.tolerance or tolerance_for(model.n_rows))
        with np.errstate(all="ignore"):
            last = ascent.last._replace(
                point=evaluate(self.objective, beta, 0), step=0 * beta, decrement=0.0, curvature=None
            )
        edf, at_edge = _edf(self.objective, self.costs, net.alpha, beta), drifting(self._first, _is_free(self.costs))
        status = "separated" if at_edge.any() else ascent.status
        zeros, is_proved = np.count_nonzero(beta == 0), self._settings.is_concave and status == "converged"
        remark = f"Elastic net: alpha {net.alpha:.4g}, l1_ratio {net.l1_ratio:g}; {zeros:,} coefficients are 0."
        return Maximum(
            self.objective, ascent._replace(last=last), status, is_proved, at_edge,
            False, self.aliases, remarks=(remark,), extras=Extras(Penalisation("elastic net", edf, edf)),
        )  # fmt: skip


def _is_free(costs: Costs) -> Mask:
    return (costs.absolute == 0) & (costs.squared == 0) & (costs.lower < costs.upper)


def _edf(objective: Penalised, costs: Costs, alpha: float, beta: Array) -> float:
    """The coefficients that are free to move, less what the ridge takes from them."""
    is_loose = (beta != 0) & (beta > costs.lower) & (beta < costs.upper)
    if not (alpha * costs.squared[is_loose]).any() or not is_narrow(int(is_loose.sum())):
        return float(is_loose.sum())
    ridge = alpha * costs.squared[is_loose]
    hessian = objective.conditional(is_loose)(beta)(beta[is_loose])[2]
    return float(is_loose.sum() - Cholesky(hessian - np.diag(ridge)).inverse().diagonal() @ ridge)


def _places(problem: Problem) -> dict[str, Any]:
    """The objective's columns for each name of a coefficient or a term, in any slot or in one."""
    recipe, parameters, found = problem.recipe, problem.family.parameter_names, dict[str, list[int]]()
    named = [(slot, name, [place]) for place, (slot, name) in enumerate(problem.names)]
    for slot, terms in enumerate(recipe.terms or ()):
        first = sum(recipe.widths[:slot])
        named += [
            (parameters[slot], name, [*range(first + span.start, first + span.stop)])
            for name, span in terms.spans.items()
        ]
    within = problem.columns.cumsum() - 1
    for parameter, name, places in named:
        for key in [f"{parameter}.{name}", *[name] * (parameter == parameters[0] or problem.family.shared_terms)]:
            found.setdefault(key, []).extend(within[k] for k in places if problem.columns[k])
    return found


def jeffreys(problem: Problem, start: Array | None) -> Maximum:
    problem.require_smooth("Jeffreys' penalty")
    if seen_flag(problem.family):
        raise DataError(
            "Jeffreys' penalty needs the expected information, which censored rows do not have. Give prior=."
        )
    objective = problem.objective
    with np.errstate(all="ignore"):
        aliases, moments = find_aliases(Penalised(objective.model), np.zeros(objective.model.size))
    if aliases is not None:
        objective, start = objective.with_columns(aliases.keep), None if start is None else start[aliases.keep]
    model, settings = objective.model, replace(problem.settings, is_concave=False, has_full_rank=True)
    penalty = Jeffreys(model.replace(base=expected_base(problem.family, model.in_memory.kernel.backend)))
    tried = starts(objective, moments, replace(problem.settings, method="newton")) if start is None else [start]
    found = from_best_start(
        Penalised(model, [*objective.penalties, penalty]), tried, replace(settings, method="newton")
    )
    found = found._replace(ascent=found.ascent._replace(last=found.ascent.last._replace(curvature=None)))
    remark = "Jeffreys' penalty was added. The errors are from the information without it."
    return found._replace(
        aliases=aliases, remarks=(remark,), extras=Extras(Penalisation("jeffreys", model.size, model.size))
    )
