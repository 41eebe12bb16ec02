"""The maximum under an elastic net, at one alpha or along many."""

from functools import partial

import numpy as np

from glmgen.arrays import Array, Mask
from glmgen.distributions.classes import has_class_logits
from glmgen.fitting.estimators.base import Estimator, Solved, Task, free_fit
from glmgen.fitting.estimators.held_scale import held_scale
from glmgen.inference.methods import Selection
from glmgen.kernels.concavity import proved_concavity
from glmgen.model.exponential import is_least_squares
from glmgen.penalties.class_symmetry import class_basis
from glmgen.penalties.elastic_net import ElasticNet, column_costs
from glmgen.penalties.proximal import Proximal, ProximalSolver
from glmgen.penalties.whole_path import whole_path
from glmgen.solve.continuation import Stage
from glmgen.solve.curvature.base import unit_scale
from glmgen.solve.cusps import blunted, has_cusps, through_cusps
from glmgen.solve.ending import Maximum, among_rivals
from glmgen.solve.exploring import has_rivals, rival_starts
from glmgen.solve.kinks import has_kinks, nearly_sharp, through_kinks
from glmgen.solve.plan import Plan
from glmgen.solve.settings import tolerance_for

# With more columns than this or than rows, the way down from the largest alpha keeps the working set small.
_FEW_COLUMNS = 256
# Two maxima along a path are the same unless one is higher by this much.
_HIGHER = 1e-3


class NetEstimator(Estimator):
    """`unit` multiplies the penalty, to make up for a dispersion that the caller holds at some value other than 1."""

    subject = "an elastic net"
    methods, linear_solvers, takes_block_diagonal = ("auto", "newton"), ("auto", "cholesky"), False

    def __init__(self, net: ElasticNet, unit: float = 1.0) -> None:
        self._net, self._unit = net, unit

    def solve(self, task: Task) -> Solved:
        net, alpha = Net(task, self._net, self._unit), self._net.alpha
        found = net.best(alpha, task.settings.tolerance or tolerance_for(task.objective.model.n_rows))
        coef, edf = net.coefficients(found.coef), net.edf(alpha, found.coef)
        drifting = net.drifting(alpha)
        status = "separated" if drifting.any() else found.status
        zeros = np.count_nonzero(coef == 0)
        remark = f"Elastic net: alpha {alpha:.4g}, l1_ratio {self._net.l1_ratio:g}; {zeros:,} coefficients are 0."
        found = found._replace(
            objective=task.objective.with_columns(net.free.keep),
            coef=coef,
            status=status,
            is_global=task.settings.is_concave and status == "converged",
            at_edge=drifting,
            aliases=net.free.aliases,
            remarks=(remark, *found.remarks),
        )
        return Solved(found, Selection(conventions=task.conventions, has_prior=task.has_prior, edf=edf))


class Net:
    """An elastic net on one objective, ready for any alpha.

    It works on *variables*: the coefficients less a scale that is held, and any first class's own slopes.
    """

    def __init__(self, task: Task, net: ElasticNet, unit: float = 1.0) -> None:
        costs = column_costs(net, task.objective.model, task.recipe.shown[task.columns], partial(_places, task))
        is_free = (costs.absolute == 0) & (costs.squared == 0) & (costs.lower < costs.upper)
        self.free = free_fit(task, is_free)
        self._is_unbounded = (costs.lower == -np.inf) & (costs.upper == np.inf)
        keep, self._task, self._l1_ratio = self.free.keep, task, net.l1_ratio
        self._whole = task.objective.with_columns(keep)
        self._scale = held_scale(task, self.free, costs.is_free)
        self._is_varied = np.ones(keep.sum(), bool) if self._scale is None else ~self._scale.column
        self._objective = self._whole if self._scale is None else self._scale.objective
        costs = costs.of(keep).of(self._is_varied).times(unit * (self._scale.unit if self._scale else 1.0))
        self._basis = None
        if has_class_logits(task.family, task.objective.model.in_memory.kernel.backend):
            names = [task.names[place] for place in np.flatnonzero(task.columns)[keep]]
            self._basis, costs = class_basis(names, len(task.family.links), costs)
        self._costs = costs
        self._null = self._variables(self.free.beta[self._is_varied])
        self._start = self._null if task.start is None else self._variables(task.start[keep][self._is_varied])
        self._proximal = Proximal(self._objective, costs, self._basis, is_exact=task.settings.method == "newton")

    def largest_alpha(self) -> float:
        """The least at which every slope is 0. For ridge regression, that of an l1_ratio of 0.001."""
        costs = self._costs
        if has_kinks(self._objective.likelihood):  # The rows on a kink take whatever slopes balance the others'.
            objective, beta = nearly_sharp(self._objective, self._null, costs.is_free)
            gradient = objective(beta, 1)[1]
        else:
            gradient = self._proximal.smooth_part(self._null)[1]
        pushes = np.maximum(gradient * (costs.upper > 0), -gradient * (costs.lower < 0))
        prices = costs.absolute if self._l1_ratio else 1e-3 * costs.as_lasso
        return float((pushes[prices > 0] / prices[prices > 0]).max(initial=0.0))

    def best(self, alpha: float, tolerance: float) -> Maximum:
        """In the variables."""
        model, start = self._objective.model, self._start
        is_wide = model.size > min(model.n_rows, _FEW_COLUMNS)
        if is_wide and self._l1_ratio and self._task.start is None and 0 < alpha < (top := self.largest_alpha()):
            way_down = np.geomspace(top, alpha, int(3 * np.log(top / alpha)) + 2)[1:]
            in_c = self._in_one_call(way_down, tolerance)
            start = in_c[-1].coef if in_c else start
            for larger in way_down[len(in_c) : -1]:
                start = self._proximal.next_start(self._solve(larger, 1e-2, start))
        return self._among_rivals(alpha, tolerance, self._solve(alpha, tolerance, start))

    def along(self, alphas: Array, tolerance: float) -> list[Maximum]:
        """From the largest alpha down, until one has no maximum. That one is the last in the list."""
        path = self._in_one_call(alphas[alphas > 0], tolerance)
        start = path[-1].coef if path else self._start
        for alpha in alphas[len(path) :]:
            path.append(self._solve(alpha, tolerance, start))
            if (self.drifting(alpha) & ~self.free.drifting).any():
                path[-1] = path[-1]._replace(status="separated")
            if path[-1].status != "converged":
                return path
            start = self._proximal.next_start(path[-1])
        # A higher branch at the end is followed back, for as long as it stays higher.
        rival = self._among_rivals(alphas[-1], tolerance, path[-1])
        for number in reversed(range(len(path))):
            if rival.status != "converged" or not rival.value > path[number].value + _HIGHER:
                break
            path[number] = rival
            if number:
                rival = self._solve(alphas[number - 1], tolerance, rival.coef)
        return path

    def drifting(self, alpha: float) -> Mask:
        """The columns that separate the rows, among those that are not aliased. At 0 no penalty holds any."""
        if alpha:
            return self.free.drifting
        unpenalised, found = free_fit(self._task, self._is_unbounded), np.zeros(len(self._is_unbounded), bool)
        found[unpenalised.keep] = unpenalised.drifting
        return found[self.free.keep] | self.free.drifting

    def coefficients(self, variables: Array) -> Array:
        """Of the columns that are not aliased. A scale that was held is now estimated."""
        beta = self.slopes_in(self.free.beta, variables)
        return beta if self._scale is None else self._scale.estimated(beta)

    def coefficients_along(self, alphas: Array, path: list[Maximum]) -> Array:
        """The same, with a row for each maximum."""
        coef = np.array([self.slopes_in(self.free.beta, found.coef) for found in path])
        if self._scale is None:
            return coef
        logliks = [found.value + alpha * self._costs.at(found.coef) for alpha, found in zip(alphas, path, strict=False)]
        return self._scale.estimated_along(self._task.family, coef, np.array(logliks))

    def slopes_in(self, beta: Array, variables: Array) -> Array:
        """Some coefficients, with all but a held scale replaced."""
        beta = beta.copy()
        beta[self._is_varied] = variables if self._basis is None else self._basis @ variables
        return beta

    @property
    def held(self) -> Mask:
        """The scale's column, among those that are not aliased."""
        return ~self._is_varied

    def edf(self, alpha: float, variables: Array) -> float:
        """The variables that are free to move, less what a ridge or a prior takes from them."""
        costs, held = self._costs, int(self.held.sum())
        is_loose = ((variables != 0) | (costs.absolute == 0)) & (variables > costs.lower) & (variables < costs.upper)
        ridge, count = alpha * costs.squared[is_loose], int(is_loose.sum())
        is_shrunk = ridge.any() or self._task.has_prior
        if not (is_shrunk or self._basis is not None) or not count or not Plan(None, count).is_narrow:
            return float(held + count)
        own, prior = self._proximal.curvatures(variables, np.flatnonzero(is_loose))
        whole = own + prior + np.diag(ridge)
        scale = unit_scale(whole.diagonal())
        # Slopes that all classes share cancel, so the matrix may be singular.
        inverse = np.linalg.pinv(whole * np.outer(scale, scale), rcond=1e-10, hermitian=True)
        return float(held + np.sum(inverse * own * np.outer(scale, scale)))

    def _in_one_call(self, alphas: Array, tolerance: float) -> list[Maximum]:
        """The maxima at the first alphas, for as long as the solver in C can follow them. There may be none."""
        task, model = self._task, self._objective.model
        is_plain = self._basis is None and not self._objective.penalties and not self.free.drifting.any()
        is_smooth = not (has_kinks(model) or has_cusps(model)) and model.in_memory.kernel.backend == "c"
        is_concave = model.slices[0].stop == model.size and proved_concavity(task.family).blocks[0] == "concave"
        if not (is_plain and is_smooth and is_concave and task.settings.is_automatic):
            return []
        found = whole_path(model, self._costs, self._start, alphas, tolerance, is_least_squares(task.family))
        first, inside, path = model(self._start, 0)[0], np.zeros(model.size, bool), []
        for alpha, coef, gain in zip(alphas, *found, strict=False):
            value = first + gain - alpha * self._costs.at(coef)
            path.append(Maximum(self._objective, coef, value, "converged", tolerance, [], inside))
        return path

    def _solve(self, alpha: float, tolerance: float, start: Array) -> Maximum:
        objective, limit = self._objective, self._task.settings.max_iter
        solver = ProximalSolver(self._costs, alpha, limit)
        with np.errstate(all="ignore"):
            if has_kinks(objective.likelihood):
                return through_kinks(
                    objective, start, solver, lambda wide, beta: solver.maximum(Stage(wide, 1e-8), beta)
                )
            found = self._proximal.solve(alpha, start, tolerance, limit)
            if found.status == "converged" or not has_cusps(objective.likelihood):
                return found
            first = solver.maximum(Stage(blunted(objective, found.coef), 1e-8), found.coef)
            return through_cusps(objective, solver, first)

    def _among_rivals(self, alpha: float, tolerance: float, first: Maximum) -> Maximum:
        """The other maxima of the likelihood alone are the starts."""
        if self._task.start is not None or self._basis is not None or not has_rivals(first, self._task.settings):
            return first
        with np.errstate(all="ignore"):
            starts = map(self._variables, rival_starts(self._objective, None, first))
            return among_rivals(first, starts, partial(self._solve, alpha, tolerance))

    def _variables(self, beta: Array) -> Array:
        extra = np.zeros(len(self._costs.lower) - len(beta))
        return np.clip(np.r_[beta, extra], self._costs.lower, self._costs.upper)


def _places(task: Task) -> dict[str, list[int]]:
    """The objective's columns for each name of a coefficient or a term, in any slot or in one."""
    recipe, parameters, found = task.recipe, task.family.parameter_names, dict[str, list[int]]()
    named = [(parameter, name, range(place, place + 1)) for place, (parameter, name) in enumerate(task.names)]
    for slot, terms in enumerate(recipe.terms or ()):
        first = sum(recipe.widths[:slot])
        for name, span in terms.spans.items():
            named.append((parameters[slot], name, range(first + span.start, first + span.stop)))
    within = task.columns.cumsum() - 1
    for parameter, name, places in named:
        keys = [f"{parameter}.{name}"]
        if parameter == parameters[0] or task.family.shared_terms:
            keys.append(name)
        for key in keys:
            found.setdefault(key, []).extend(within[k] for k in places if task.columns[k])
    return found
