"""Refute concavity: search in double precision, then confirm in high precision on the declared density."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glmgen.compiler.oracle.probes import MOST_TERMS, data_rows
from glmgen.compiler.oracle.reference import Reference
from glmgen.compiler.pipeline import choose
from glmgen.compiler.problem import Problem
from glmgen.compiler.trials import run

_SPREADS = (1.0, 3.0, 10.0, 40.0)
_SAMPLES = 24_000
_TO_CONFIRM = 6
# The curvature must stand clear of the rounding in h's largest entry, and of the oracle's own floor.
_RELATIVE_MARGIN = 1e-9
_ABSOLUTE_MARGIN = 1e-25


@dataclass(frozen=True)
class Counterexample:
    u: tuple[float, ...]
    data: tuple[float, ...]
    curvature: float


class Refuter:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        slots, rng, rows = len(problem.slots), np.random.default_rng(0), np.array(data_rows(problem, 200))
        count = _SAMPLES // max(1, slots**2 // 4) // 20**problem.has_loops // 5**problem.nesting
        u = (
            rng.standard_normal((count, slots)) * rng.choice(_SPREADS[: 1 if problem.has_loops else None], (count, 1))
        ).round(1)
        data = rows[rng.integers(len(rows), size=count)]
        if not problem.supports[0].discrete:  # A location's interesting points lie near the response.
            u[::5, 0] = (data[::5, 0] + u[::5, 0]).round(1)
        values = run(problem, choose(problem).program, u, data)
        finite = np.isfinite(values).all(axis=1)
        self._u, self._data, self._h = u[finite] + 0.0, data[finite], _hessians(values[finite], slots)

    def find(self, slots: Sequence[int]) -> Counterexample | None:
        """Look for a point where the Hessian in these slots has a positive eigenvalue. Plain points come first."""
        top, is_clear = _top_eigenvalues(self._h, slots)
        size = abs(self._h[:, slots][:, :, slots]).max(axis=(1, 2), initial=0)
        plainness = abs(self._u).sum(axis=1) + np.log1p(abs(self._data)).sum(axis=1)
        candidates = np.flatnonzero(is_clear)
        penalty = plainness[candidates] - np.log(top[candidates] / np.maximum(size[candidates], 1))
        for row in candidates[np.argsort(penalty, kind="stable")[:_TO_CONFIRM]]:
            u, data = tuple(self._u[row].tolist()), tuple(self._data[row].tolist())
            truth = Reference(self._problem, u, data, most_terms=MOST_TERMS).value
            if truth is not None and np.isfinite(truth).all():
                true_top, is_confirmed = _top_eigenvalues(_hessians(truth[None], len(u)), slots)
                if is_confirmed[0]:
                    return Counterexample(u, data, float(true_top[0]))
        return None


def _hessians(values: np.ndarray, slots: int) -> np.ndarray:
    h, (j, k) = np.empty((len(values), slots, slots)), np.tril_indices(slots)
    h[:, j, k] = h[:, k, j] = values[:, 1 + slots :]
    return h


def _top_eigenvalues(h: np.ndarray, slots: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    eigenvalues = np.linalg.eigvalsh(h[:, slots][:, :, slots])
    top = eigenvalues[:, -1]
    return top, top > np.maximum(_RELATIVE_MARGIN * abs(eigenvalues[:, 0]), _ABSOLUTE_MARGIN)
