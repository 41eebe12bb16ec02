"""Whole fits against other libraries. Our time includes validation and standard errors, with a warm cache."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import glmgen as gg
from benchmarks.peers import Peers, frame_peers, matrix_peers
from benchmarks.timing import best_time, duration, print_table, ratio
from benchmarks.workloads import Array, claims, regression

# A peer is timed at the loosest tolerance that brings every coefficient within this many standard errors of ours.
AGREEMENT = 0.01
TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
# A peer this many times slower than another gets no more runs.
FAR_BEHIND = 3


def cases() -> Iterator[tuple[str, float, Callable[..., Any], Peers]]:
    """A name, the gain aimed at, our fit and the peers'."""
    for name, family, n, width, target in [
        ("logistic", "bernoulli", 1_000_000, 10, 10),
        ("Poisson", "poisson", 1_000_000, 50, 10),
        ("logistic", "bernoulli", 100_000, 300, 4),
        ("logistic", "bernoulli", 1000, 5, 2),
        ("negative binomial with θ", "negative_binomial", 300_000, 10, 20),
    ]:
        X, y, _ = regression(family, n, width)
        yield f"{name}, {n:,} × {width}", target, partial(gg.fit_matrix, family, X, y), matrix_peers(family, X, y)
    frame, formula = claims(600_000)
    name = "Poisson by formula, 600,000 rows, 324 levels"
    yield name, 5, partial(gg.fit, "poisson", formula, frame), frame_peers("poisson", frame)


def time_peer(peer: Callable[[float], Array], fit: Any, to_beat: float) -> tuple[float, bool]:
    """Its time, and whether it reached our coefficients."""
    for tolerance in TOLERANCES:
        start = time.perf_counter()
        coef = peer(tolerance)
        seconds = time.perf_counter() - start
        agrees = bool(np.all(np.abs(coef - fit.coef[: len(coef)]) <= AGREEMENT * fit.stderr[: len(coef)]))
        if seconds > max(FAR_BEHIND * to_beat, 1):
            break
        if agrees:
            return min(seconds, best_time(partial(peer, tolerance))), True
    return seconds, agrees


def standard_errors(fit: Callable[..., Any], **options: str) -> Array:
    return fit(**options).stderr


def measure(details: list[list[str]]) -> Iterator[list[str]]:
    for name, target, ours, peers in cases():
        fit = ours()
        seconds = best_time(partial(standard_errors, ours), budget=2)
        numpy_seconds = best_time(partial(standard_errors, ours, backend="numpy"))
        fastest, to_beat, notes = "none agrees", np.inf, []
        for peer_name, peer in peers.items():
            with warnings.catch_warnings(action="ignore"):
                peer_seconds, agrees = time_peer(peer, fit, to_beat)
            notes.append(f"{peer_name} {duration(peer_seconds)}" + ("" if agrees else " (not there yet)"))
            if agrees and peer_seconds < to_beat:
                fastest, to_beat = f"{peer_name}, {duration(peer_seconds)}", peer_seconds
        details.append([name, "; ".join(notes)])
        yield [name, duration(seconds), fastest, ratio(to_beat / seconds), ratio(target), duration(numpy_seconds)]


def run() -> None:
    details: list[list[str]] = []
    print_table("Whole fits", ["fit", "glmgen", "fastest peer", "gain", "aim", "NumPy back end"], measure(details))
    print_table("Every peer", ["fit", "times"], details)
