"""Score each alpha of an elastic net on observations that were held out."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from glmgen.arrays import Array, Indices
from glmgen.data.rows import as_index
from glmgen.errors import DataError, SeparationWarning, warn
from glmgen.expander import Expansion, Likelihood, Penalised
from glmgen.expander.subsets import observations
from glmgen.fitting.estimators.base import Task
from glmgen.fitting.estimators.elastic_net import Net
from glmgen.inference.clusters import read_clusters
from glmgen.inference.deviance import unit_deviances
from glmgen.inference.estimate import Training
from glmgen.inputs.recipe import Inputs
from glmgen.model.family import Family
from glmgen.penalties.elastic_net import ElasticNet

# Each fold is a whole path. Leaving one out at a time is for small data.
_MOST_FOLDS = 1000
_GOLDEN_RATIO = 0.6180339887498949
# A row whose predictor has drifted this far in a fold says nothing but where the solver stopped.
_DRIFTED = 5.0


class Folds(NamedTuple):
    """`of_rows` gives the folds of a part's rows. With a `seed`, a row of several observations is dealt among them."""

    number: int
    of_rows: Callable[[Expansion], Indices]
    seed: int | None = None

    def held_out(self, fold: int, part: Expansion) -> Array:
        """Each row's observations in one fold."""
        counts = part.data.or_ones(part.data.counts)
        held = counts * (self.of_rows(part) == fold)
        # Counts that are not whole are sampling weights, so their rows are single observations.
        if self.seed is not None and (is_dealt := counts > 1).any() and not (counts % 1).any():
            random = np.random.default_rng([self.seed, part.data.numbers[0]])
            left = counts[is_dealt].astype(np.int64)
            for earlier in range(fold + 1):
                dealt = random.binomial(left, 1 / (self.number - earlier))
                left = left - dealt
            held[is_dealt] = dealt
        return held

    def trained_on(self, fold: int, part: Expansion) -> Array:
        return part.data.or_ones(part.data.counts) - self.held_out(fold, part)


class Splits(NamedTuple):
    """Folds as scikit-learn gives them: for each, the numbers of the rows to fit, and of those to score."""

    pairs: list[tuple[Indices, Indices]]

    @property
    def number(self) -> int:
        return len(self.pairs)

    def held_out(self, fold: int, part: Expansion) -> Array:
        return _among(self.pairs[fold][1], part)

    def trained_on(self, fold: int, part: Expansion) -> Array:
        return _among(self.pairs[fold][0], part)


def _among(rows: Indices, part: Expansion) -> Array:
    numbers = np.asarray(part.data.numbers)
    return part.data.or_ones(part.data.counts) * np.bincount(rows, minlength=numbers.max() + 1)[numbers]


def read_folds(cv: Any, seed: int, model: Likelihood, inputs: Inputs) -> Folds | Splits:
    folds: Folds | Splits
    if isinstance(cv, int | np.integer):
        folds = _random_folds(int(cv), seed, model, inputs.n_given)
    elif not model.is_local:
        raise DataError("on Dask, cv must be a number of folds")
    elif hasattr(cv, "get_n_splits"):
        folds = _by_a_splitter(cv, model.in_memory)
    elif isinstance(cv, Iterator) or (isinstance(cv, list) and cv and isinstance(cv[0], tuple)):
        folds = _read_splits(cv, inputs.n_given)
    else:
        rows = Training(
            model, np.ones(model.size, bool), np.zeros(model.size), None, inputs.n_given, frame=inputs.frame
        )
        codes = read_clusters(rows, cv)[0]
        if not codes.any():
            raise DataError("cv needs at least two folds")
        folds = Folds(int(codes.max()) + 1, partial(_looked_up, codes))
    if folds.number > _MOST_FOLDS:
        raise DataError(f"cross-validation takes at most {_MOST_FOLDS:,} folds, not {folds.number:,}")
    return folds


def _by_a_splitter(splitter: Any, model: Expansion) -> Splits:
    """It is shown the complete rows' responses."""
    numbers = np.asarray(model.data.numbers)
    try:
        pairs = list(islice(splitter.split(numbers[:, None], model.y), _MOST_FOLDS + 1))
    except ValueError as error:
        advice = "One that needs groups can be given as cv=splitter.split(data, groups=…)."
        raise DataError(f"the splitter for cv= failed: {error} {advice}") from None
    return Splits([(numbers[train], numbers[test]) for train, test in pairs])


def _read_splits(given: Iterable[Any], n_given: int) -> Splits:
    pairs = [tuple(map(np.asarray, pair)) for pair in islice(given, _MOST_FOLDS + 1)]
    for pair in pairs:
        are_rows = (
            rows.ndim == 1 and rows.dtype.kind in "iu" and ((rows >= 0) & (rows < n_given)).all() for rows in pair
        )
        if len(pair) != 2 or not all(are_rows):
            raise DataError("each split for cv= must be two arrays of row numbers: those to fit, and those to score")
    return Splits([(train.astype(np.intp), test.astype(np.intp)) for train, test in pairs])


def _random_folds(count: int, seed: int, model: Likelihood, n_given: int) -> Folds:
    if not 2 <= count <= max(model.n_rows, observations(model)):
        raise DataError(f"cv must be from 2 to the number of rows, not {count}")
    random = np.random.default_rng(seed)
    if not model.is_local:
        return Folds(count, partial(_scattered, count, seed), int(random.integers(2**32)))
    data, codes = model.in_memory.data, np.zeros(n_given, np.intp)
    counted = np.asarray(data.numbers)[data.observations > 0]
    codes[counted] = random.permutation(len(counted)) % count
    return Folds(count, partial(_looked_up, codes), int(random.integers(2**32)))


def _looked_up(codes: Indices, part: Expansion) -> Indices:
    return codes[as_index(part.data.numbers)]


def _scattered(count: int, seed: int, part: Expansion) -> Indices:
    return (((np.asarray(part.data.numbers) + seed) * _GOLDEN_RATIO) % 1 * count).astype(np.intp)


def cross_validate(
    task: Task, net: ElasticNet, whole: Net, alphas: Array, tolerance: float, folds: Folds | Splits
) -> Array:
    """For each alpha, the mean log-likelihood and its standard error. A held scale is the same for all of them."""
    model, weights = task.objective.model, np.zeros(folds.number)
    sums, saturated, left_out = np.full((folds.number, len(alphas)), np.nan), np.zeros(folds.number), 0.0
    scale = np.flatnonzero(whole.free.keep)[whole.held]
    family = task.family if all(task.recipe.constant[1:]) else None
    for fold in range(folds.number):
        others = model.map(partial(_without_fold, folds, fold))
        own = Net(task._replace(objective=Penalised(others)), net)
        maxima = [found for found in own.along(alphas, tolerance) if found.status == "converged"]
        coef, drift = np.zeros((len(maxima), model.size)), np.zeros(model.size)
        for beta, found in zip(coef, maxima, strict=True):
            beta[own.free.keep] = own.slopes_in(own.free.beta, found.coef)
        coef[:, scale] = whole.free.beta[whole.held]
        drift[own.free.keep] = own.free.beta * own.free.drifting
        scores = model.each(partial(_scores, family, folds, fold, coef, drift))
        lost, weights[fold], saturated[fold], *logliks = np.sum(scores, axis=0)
        sums[fold, : len(coef)] = logliks
        left_out += lost
    if left_out:
        problem = f"a column with no penalty separates the rows of some fold, so it cannot predict {left_out:g} of them"
        warn(SeparationWarning(f"{problem}. Those are left out of the scores."))
    if np.count_nonzero(weights) < 2 or np.isnan(sums[:, 0]).any():
        raise DataError("cross-validation needs two folds with rows to score, and a maximum in every fold")
    used = weights > 0
    shares, scores = weights[used] / weights.sum(), sums[used] / weights[used, None]
    # Folds differ in the most that any model could score on them, which is no error of this one.
    gaps = scores - (saturated[used] / weights[used])[:, None] if np.isfinite(saturated).all() else scores
    with np.errstate(invalid="ignore"):
        return np.c_[shares @ scores, np.sqrt(shares @ (gaps - shares @ gaps) ** 2 / (len(shares) - 1))]


def _without_fold(folds: Folds | Splits, fold: int, part: Expansion) -> Expansion:
    return part.replace(counts=folds.trained_on(fold, part))


def _scores(
    family: Family | None, folds: Folds | Splits, fold: int, coef: Array, drift: Array, part: Expansion
) -> list[float]:
    """The weight that cannot be scored, and the weight that can; then log-likelihoods of the latter.

    The first is the saturated model's, if a `family` is given. The others are for each row of `coef`.
    """
    counts = folds.held_out(fold, part)
    is_lost = np.abs(part.moves(drift)).max(axis=1) > _DRIFTED if drift.any() else np.zeros(part.n_rows, bool)
    scored = part.replace(counts=counts).take((counts > 0) & ~is_lost)
    if not scored.n_rows or not len(coef):
        return [counts[is_lost].sum(), 0.0, 0.0, *np.zeros(len(coef))]
    logliks = [scored(beta, 0)[0] for beta in coef]
    saturated = np.nan if family is None else logliks[0] + scored.weights @ unit_deviances(family, scored, coef[0]) / 2
    return [counts[is_lost].sum(), scored.weights.sum(), float(saturated), *logliks]
