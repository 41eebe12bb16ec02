"""Draws for a model with random effects: Hamiltonian steps for coefficients, and Metropolis steps for variances.

The mass is the rows' curvature at the fit plus the present precision, so a quarter of a turn takes a few steps however
many groups there are. A variance moves both with its effects held and with their standardised values held, since each
way is slow where the other is quick.
"""

import math
from typing import Any

import numpy as np

from glmgen.arrays import Array, Indices, Mask
from glmgen.errors import DataError
from glmgen.expander.bordered import Bordered, bordered_products, layout_of
from glmgen.inference.estimate import Estimate
from glmgen.inference.random_terms import RandomTerm, random_terms
from glmgen.solve.curvature.blocks import Blocks

# Each standard deviation's prior is a half of Student's t. The correlations are uniform over the valid matrices.
_PRIOR_SCALE, _PRIOR_DF = 2.5, 3


class MixedModel:
    """What the chains share. The smoothness of any smooth stays as it was fitted."""

    def __init__(self, estimate: Estimate) -> None:
        from scipy.sparse import csr_array

        rows = estimate.local_rows("sampling with random effects")
        if not np.isfinite(estimate.shown_coef).all():
            raise DataError("the fit has aliased columns, so its posterior is improper. Fit it with prior=.")
        self.beta, self.model, self.shown = rows.beta, rows.model.in_memory, estimate.shown[rows.keep]
        self.objective = rows.with_penalties(rows.smooth_precision).on(self.model)
        values, vectors = np.linalg.eigh(-self.model.rows(self.beta)[2])
        self.roots = vectors * np.sqrt(np.abs(values))[:, None]
        self.others = sum(
            (-term.sparse_hessian(self.beta) for term in self.objective.penalties), csr_array((len(self.beta),) * 2)
        )
        self.other_roots, self.layout = np.sqrt(np.abs(self.others.diagonal())), layout_of(self.model.designs)
        self.own = bordered_products(self.model, -self.roots @ self.roots.mT)
        # For each random term. A mask shows the entries of its Cholesky factor that are drawn.
        self.places: list[Indices] = []
        self.starts: list[Array] = []
        self.scales: list[float] = []
        self.masks: list[Mask] = []
        self.names: list[str] = []
        for term in random_terms(estimate):
            self._add(term, (rows.keep.cumsum() - 1)[term.places], _has_units(estimate, term.slot))

    def _add(self, term: RandomTerm, places: Indices, has_units: bool) -> None:
        own, curvatures = term.variances, (self.roots[:, term.slot] ** 2).sum(axis=1)
        squares = self.model.squares(np.repeat(curvatures[:, None], len(self.model.designs), axis=1))
        resolved = np.sqrt(self.model.total_weight() / squares[places].sum(axis=0))
        row_error = np.sqrt(self.model.total_weight() / self.model.weighted(curvatures).sum())
        self.places.append(places)
        self.scales.append(_PRIOR_SCALE * (max(row_error, 1.0) if has_units else 1.0))
        self.starts.append(np.diag(np.maximum([x.sd for x in own], 0.05 * resolved)))
        self.masks.append(np.eye(len(own), dtype=bool) if term.are_independent else np.tri(len(own), dtype=bool))
        prefix = f"{own[0].parameter}." if term.slot else ""
        self.names += [f"sd({prefix}{x.term} | {x.group})" for x in own]
        for k, j in np.argwhere(np.tril(self.masks[-1], -1)):
            self.names.append(f"cor({prefix}{own[k].term}, {own[j].term} | {own[k].group})")


def _has_units(estimate: Estimate, slot: int) -> bool:
    """Whether a slot's predictor may be in the response's units."""
    return list(estimate.family.links.values())[slot].name == "identity" and not estimate.family.support.discrete


def _log_prior(factor: Array, scale: float, mask: Mask) -> float:
    """As a density of the covariance's Cholesky factor, each row of which is an sd times a unit vector."""
    sd, earlier = np.linalg.norm(factor, axis=1), mask.sum(axis=1) - 1
    of_sd = -(_PRIOR_DF + 1) / 2 * np.log1p((sd / scale) ** 2 / _PRIOR_DF) - earlier * np.log(sd)
    return float(of_sd.sum() + mask.sum(axis=0) @ np.log(np.abs(factor.diagonal()) / sd))


class MixedChain:
    def __init__(self, shared: MixedModel, random: np.random.Generator) -> None:
        self._shared, self._random, self._beta = shared, random, shared.beta.copy()
        self._factors = [start.copy() for start in shared.starts]
        self._step, self._jumps = len(self._beta) ** -0.25, [np.full(2, 1 / math.sqrt(len(x))) for x in shared.places]
        self._value, self._gradient, _ = shared.objective(self._beta, 1)

    def advance(self, is_tuning: bool) -> tuple[Array, bool]:
        """The shown coefficients, standard deviations and correlations, and whether the coefficients moved."""
        chance = self._hamiltonian()
        self._step = min(self._step * math.exp(0.2 * (chance - 0.8) * is_tuning), 1.0)
        figures = [self._beta[self._shared.shown]]
        for number in range(len(self._factors)):
            for way in (0, 0, 0, 1):
                self._jumps[number][way] *= math.exp(0.2 * (self._metropolis(number, way) - 0.35) * is_tuning)
            covariance = self._factors[number] @ self._factors[number].T
            sd = np.sqrt(covariance.diagonal())
            figures += [sd, (covariance / np.outer(sd, sd))[np.tril(self._shared.masks[number], -1)]]
        return np.concatenate(figures), chance > 0.5

    def _hamiltonian(self) -> float:
        from scipy.sparse import csr_array, diags_array

        shared, random, size = self._shared, self._random, len(self._beta)
        noise = np.einsum("njk,nk->nj", shared.roots, random.normal(size=shared.roots.shape[:2]))
        momentum = shared.model.assemble(noise / np.sqrt(np.maximum(shared.model.weights, 1e-300))[:, None])[0]
        momentum += shared.other_roots * random.normal(size=size)
        entries: list[Any] = []
        for places, factor in zip(shared.places, self._factors, strict=True):
            inverse, width = np.linalg.inv(factor), len(factor)
            momentum[places] += random.normal(size=places.shape) @ inverse
            block = np.tile((inverse.T @ inverse).ravel(), len(places))
            entries.append((block, places.repeat(width, 1).ravel(), np.tile(places, width).ravel()))
        values, *where = map(np.concatenate, zip(*entries, strict=True))
        precision = csr_array((values, tuple(where)), shape=(size, size))
        mass = Blocks(
            shared.own + Bordered.of(-precision - diags_array(shared.other_roots**2), shared.layout >= 0),
            shared.layout,
        )

        def energy(beta: Array, value: float) -> float:
            return (momentum @ mass.solve(momentum) + beta @ (precision @ beta)) / 2 - value

        beta, value, gradient, step = self._beta, self._value, self._gradient, self._step * random.uniform(0.6, 1.2)
        before = energy(beta, value)
        for _ in range(min(math.ceil(1.4 / self._step), 100)):
            momentum = momentum + step / 2 * (gradient - precision @ beta)
            value, gradient, _ = shared.objective(beta := beta + step * mass.solve(momentum), 1)
            momentum = momentum + step / 2 * (gradient - precision @ beta)
            if not np.isfinite(momentum).all():
                return 0.0
        chance = math.exp(min(np.nan_to_num(before - energy(beta, value), nan=-np.inf), 0.0))
        if random.random() < chance:
            self._beta, self._value, self._gradient = beta, value, gradient
        return chance

    def _metropolis(self, number: int, moves_effects: int) -> float:
        """The proposal multiplies the factor by a triangle T, whose inverse is as likely. Gives its chance."""
        from scipy.linalg import expm

        factor, places = self._factors[number], self._shared.places[number]
        scale, mask = self._shared.scales[number], self._shared.masks[number]
        change = mask * self._random.normal(size=factor.shape) * self._jumps[number][moves_effects]
        tried, beta, (value, gradient) = factor @ expm(change), self._beta, (self._value, self._gradient)
        standard = np.linalg.solve(factor, beta[places].T)
        gain = _log_prior(tried, scale, mask) - _log_prior(factor, scale, mask) + change.diagonal() @ mask.sum(axis=0)
        if moves_effects:
            beta = beta.copy()
            beta[places] = (tried @ standard).T
            value, gradient, _ = self._shared.objective(beta, 1)
            gain += value - self._value
        else:
            restandardised = np.linalg.solve(tried, beta[places].T)
            gain += ((standard**2).sum() - (restandardised**2).sum()) / 2 - len(places) * change.trace()
        if self._random.random() < (chance := math.exp(min(np.nan_to_num(gain, nan=-np.inf), 0.0))):
            self._factors[number], self._beta, self._value, self._gradient = tried, beta, value, gradient
        return chance
