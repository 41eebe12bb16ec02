"""Posterior draws: whole chains, or one step for a user's own Gibbs loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from glmgen.arrays import Array, readable
from glmgen.errors import ConvergenceWarning, DataError, warn
from glmgen.expander import Objective, Penalised
from glmgen.expander.memory import require_room
from glmgen.expander.objectives import Evaluation
from glmgen.fitting.fit import Fit, estimate_of
from glmgen.fitting.objectives import as_penalised, find_maximum
from glmgen.inference.methods import Question
from glmgen.inference.profile import profiled_objective
from glmgen.mcmc.chain import Chain, Proposal, read_blocks
from glmgen.mcmc.draws import Draws
from glmgen.mcmc.mixed import MixedChain, MixedModel
from glmgen.solve.line_search import evaluate
from glmgen.solve.maximum import read_start
from glmgen.solve.settings import Settings

_LOW_ACCEPTANCE = 0.1
# So many take half an hour even for the smallest model.
_MOST_STEPS = 10_000_000


class Step(NamedTuple):
    """The new coefficients, and the share of the blocks that moved."""

    beta: Array
    accepted: float


def sample(
    objective: Objective | Fit | Callable[..., Evaluation],
    draws: int = 1000,
    *,
    chains: int = 4,
    warmup: int = 100,
    blocks: Any = None,
    start: ArrayLike | None = None,
    seed: Any = None,
    progress: bool | None = None,
) -> Draws:
    """Draw from the density proportional to exp(objective), with the Stochastic Newton Sampler.

    Args:
        objective: A log-likelihood plus a log-prior, or a Fit, which brings its rows and its prior. With random
            effects, their standard deviations and correlations are drawn too.
        draws: How many to keep from each chain.
        chains: How many chains. Each has its own stream of random numbers.
        warmup: How many draws to discard, after plain Newton steps to the mode. With 0 and `start`, there is neither.
        blocks: Update some coefficients at a time: a number of blocks, "slots", or a list of numbers for each block.
        start: One vector, or one for each chain. By default it is found as in `maximize`.
        seed: Makes the draws repeatable.
        progress: Show a bar. By default a long run shows one on a terminal.
    """
    from tqdm import tqdm

    for name, count, least in (("draws", draws, 1), ("chains", chains, 1), ("warmup", warmup, 0)):
        if not isinstance(count, int | np.integer) or count < least:
            raise DataError(f"{name} must be a whole number of at least {least}, not {count!r}")
    if chains * (warmup + draws) > _MOST_STEPS:
        raise DataError(f"the chains would take {chains * (warmup + draws):,} steps, and the limit is {_MOST_STEPS:,}")
    if isinstance(objective, Fit):
        estimate_of(objective).require(Question.POSTERIOR)
        estimate_of(objective).require_distribution("posterior")
    names = None
    options = {"disable": None, "delay": 1, "leave": False} if progress is None else {"disable": not progress}
    if isinstance(objective, Fit) and estimate_of(objective).has_random_effects:
        if blocks is not None or start is not None:
            raise DataError("a fit with random effects has its own sampler, which takes no blocks= and no start=")
        with tqdm(total=chains * (warmup + draws), desc="glmgen", unit="draw", **options) as bar:
            return _with_variances(objective, draws, warmup, np.random.default_rng(seed).spawn(chains), bar.update)
    if isinstance(objective, Fit):
        objective, names, start = _posterior_of(objective, start)
    objective, streams = as_penalised(objective), np.random.default_rng(seed).spawn(chains)
    with np.errstate(all="ignore"):
        starts = _starts(objective, start, streams, climbs=warmup > 0 or start is None)
        size = len(starts[0])
        blocks = read_blocks(blocks, objective, size)
        require_room(chains * draws * size, "the draws")
        kept, accepted, indefinite = np.empty((chains, draws, size)), np.empty((chains, len(blocks))), 0
        with tqdm(total=chains * (warmup + draws), desc="glmgen", unit="draw", **options) as bar:
            for number, (beta, random) in enumerate(zip(starts, streams, strict=True)):
                chain = Chain(objective, beta, blocks, random)
                for index in range(-warmup, draws):
                    if index == 0:
                        chain.accepted[:], chain.indefinite = 0, 0
                    chain.advance()
                    kept[number, max(index, 0)] = chain.beta
                    bar.update()
                accepted[number], indefinite = chain.accepted, indefinite + chain.indefinite
    names = names or [f"beta[{k}]" for k in range(size)]
    result = Draws(kept, accepted / draws, indefinite / (chains * draws * len(blocks)), names)
    if indefinite:
        _warn_indefinite(f"at {result.indefinite:.2%} of the updates")
    if draws * _LOW_ACCEPTANCE >= 5 and (lowest := result.acceptance.min()) < _LOW_ACCEPTANCE:
        advice = "Use more blocks, as in blocks=10, or a firmer prior."
        warn(
            ConvergenceWarning(f"a chain accepted {lowest:.1%} of its proposals, so the draws are unreliable. {advice}")
        )
    return result


def _with_variances(
    fit: Fit, draws: int, warmup: int, streams: list[np.random.Generator], tick: Callable[[], object]
) -> Draws:
    shared, found = MixedModel(estimate_of(fit)), []
    with np.errstate(all="ignore"):
        for chain in (MixedChain(shared, random) for random in streams):
            found.append([(chain.advance(index < 0), tick())[0] for index in range(-warmup, draws)][warmup:])
    kept, moved = (np.array([[step[k] for step in steps] for steps in found]) for k in (0, 1))
    return Draws(kept, moved.mean(axis=1, keepdims=True), 0.0, [*_names(fit), *shared.names])


def _names(fit: Fit) -> list[str]:
    return [term if len(fit.family.links) == 1 else f"{parameter}: {term}" for parameter, term in fit.names]


def sample_step(
    objective: Objective | Callable[..., Evaluation],
    beta: ArrayLike,
    random: np.random.Generator,
    *,
    blocks: Any = None,
) -> Step:
    """One update of every block, which leaves exp(objective) invariant. Start near the mode, as `maximize` finds it."""
    if not isinstance(random, np.random.Generator):
        raise DataError("random must be a NumPy Generator, made once outside the loop with np.random.default_rng(seed)")
    objective = as_penalised(objective)
    beta = read_start(beta, objective.size)
    chain = Chain(objective, beta, read_blocks(blocks, objective, len(beta)), random)
    with np.errstate(all="ignore"):
        chain.advance()
    if chain.indefinite:
        _warn_indefinite("at the point given")
    return Step(chain.beta, float(chain.accepted.mean()))


def _posterior_of(fit: Fit, start: Any) -> tuple[Objective, list[str], Any]:
    estimate = estimate_of(fit)
    if np.isnan(fit.coef).any():
        raise DataError("the fit has aliased columns, so its posterior is improper. Fit it with prior=.")
    if not estimate.shown.all():
        raise DataError("a fit with absorbed factors cannot be sampled. Write them as terms, or as random effects.")
    return profiled_objective(estimate, estimate.rows("sampling")), _names(fit), fit.coef if start is None else start


def _starts(objective: Penalised, start: Any, streams: list[np.random.Generator], climbs: bool) -> list[Array]:
    """Newton's proposals are never accepted from far out, so each chain begins with a draw from around the mode."""
    given = None if start is None else readable(start, "start")
    if given is not None and given.ndim == 2 and len(given) != len(streams):
        raise DataError(f"start has {len(given)} rows, but there are {len(streams)} chains")
    rows: list[Any] = list(given) if given is not None and given.ndim == 2 else [given]
    rows = [_mode(objective, row) if climbs else read_start(row, objective.size) for row in rows]
    rows *= len(streams) // len(rows)
    if not climbs:
        return rows
    moved = [Proposal(evaluate(objective, row, 2)).draw(random) for row, random in zip(rows, streams, strict=True)]
    return [new if evaluate(objective, new, 2).is_finite else old for new, old in zip(moved, rows, strict=True)]


def _mode(objective: Penalised, start: Any) -> Array:
    solution = find_maximum(objective, start, Settings(method="newton"))
    if not solution.converged:
        raise DataError(
            f"the search for the mode ended with the status {solution.status!r}, so the posterior may be improper. "
            "Add a prior, or give start= and warmup=0."
        )
    return solution.coef


def _warn_indefinite(where: str) -> None:
    warn(
        ConvergenceWarning(
            f"the Hessian was not negative definite {where}, so its eigenvalues were made negative there. The "
            "target is unchanged, but mixing may be slow. If the family is concave in each slot, use blocks='slots'."
        )
    )
