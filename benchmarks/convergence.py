"""How often a fit converges from the default start. Run with `python -m benchmarks.convergence [FAMILY...]`.

Each catalogue family gets seeded data sets of varied size, with correlated, off-centre columns in unequal units. A
continuous response is also rescaled by up to a million either way, and a real one is shifted. A fit succeeds if its
log-likelihood is no lower than that of the true coefficients, and it has converged or reports a limit, as a t may have
its maximum at the normal. Every fit that has not converged is listed with its status.
"""

import argparse
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat

import numpy as np

import glmgen as gg
from glmgen.distributions.distribution import distribution
from glmgen.model.catalogue import CATALOGUE

TARGET = 0.999


def simulate(family, random):
    """A matrix for each slot, the response, the known values, and the log-likelihood of the truth."""
    n, width = int(10 ** random.uniform(2.5, 3.3 if gg.compile(family).has_loops else 4.3)), int(random.integers(1, 8))
    columns = 0.8 * random.standard_normal((n, width)) + 0.6 * random.standard_normal((n, 1))
    X = np.c_[np.ones(n), (columns + random.uniform(-5, 5, width)) * 10 ** random.uniform(-4, 4, width)]
    support, slots = family.support, len(family.links)
    u = np.tile(random.uniform(-0.5, 1.2, slots), (n, 1))
    u[:, 0] += columns @ random.normal(0, 0.6 / np.sqrt(width), width)
    if support.discrete and family.parameter_names[0] == "mu" and family.links[family.parameters[0]].name == "log":
        u[:, 0] += random.uniform(0, 3 if gg.compile(family).has_loops else 7)
    matrices = [X]
    if slots > 1 and random.random() < 0.4:
        u[:, 1] += 0.2 * columns[:, 0]
        matrices.append(X[:, :2])
    known = {name: random.integers(2, 10 ** random.uniform(1, 3), n).astype(float) for name in family.known_names}
    y = distribution(family).simulate(u, known, random)
    y = np.clip(y, *((1e-300, 1 - 2**-53) if support.name == "unit" else (-1e300, 1e300)))  # A draw can reach an end.
    truth = gg.compile(family)(u, y, known, order=0)[0].sum()
    if support.name in ("real", "positive"):
        unit = 10 ** random.uniform(-6, 6)
        y, truth = (
            unit * (y + (support.name == "real") * random.normal() * 10 ** random.uniform(0, 4)),
            truth - n * np.log(unit),
        )
    return matrices, y, known, truth


def study(name, count):
    """The number of successes, and a line for each fit that did not converge above the truth."""
    family, successes, lines = CATALOGUE[name](), 0, []
    for index in range(count):
        try:
            matrices, y, known, truth = simulate(family, np.random.default_rng([zlib.crc32(name.encode()), index]))
            with warnings.catch_warnings(action="ignore", category=gg.GlmgenWarning):
                fit = gg.fit_matrix(family, matrices, y, known=known)
        except gg.GlmgenError as error:
            lines.append(f"data set {index}: {error}")
            continue
        successes += fit.status in ("converged", "boundary") and fit.loglik >= truth
        if not (fit.converged and fit.loglik >= truth):
            lines.append(f"data set {index} ({len(y)} rows): {fit.status}, {fit.loglik - truth:+.3g} from the truth")
    return successes, lines


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(CATALOGUE))
    parser.add_argument("--count", type=int, default=50, help="data sets for each family")
    arguments = parser.parse_args()
    successes = 0
    with ProcessPoolExecutor(initializer=gg.set_threads, initargs=(1,)) as pool:
        results = pool.map(study, arguments.families, repeat(arguments.count))
        for name, (succeeded, failures) in zip(arguments.families, results, strict=True):
            successes += succeeded
            print(f"{name:30}{succeeded}/{arguments.count}", *failures, sep="\n    ", flush=True)
    fits = arguments.count * len(arguments.families)
    print(f"{'all':30}{successes}/{fits} = {successes / fits:.1%}")
    return int(successes < TARGET * fits)


if __name__ == "__main__":
    raise SystemExit(main())
