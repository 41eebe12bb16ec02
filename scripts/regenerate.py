"""Rewrite `generated/`, or another folder: the NumPy and C output for the classic families."""

import sys
from pathlib import Path

from glmgen import families
from glmgen.codegen.backends import SOURCES
from glmgen.compiler.pipeline import derive
from glmgen.model.family import problem_of

SUFFIXES = {"numpy": ".py", "c": ".c"}
FAMILIES = {
    **{
        f"{declare.__name__}_{link}": declare(p=link)
        for declare in (families.bernoulli, families.binomial)
        for link in ("logit", "probit", "cauchit", "cloglog")
    },
    "poisson_log": families.poisson(),
    "exponential_log": families.exponential(),
    "geometric_logit": families.geometric(),
    "gaussian_identity_log": families.gaussian(),
    "inverse_gaussian_log_log": families.inverse_gaussian(),
    "gamma_log_log": families.gamma(),
}


def main(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for name, family in FAMILIES.items():
        problem = problem_of(family)
        for backend, suffix in SUFFIXES.items():
            source = SOURCES[backend](derive(problem), problem.formula)
            (folder / f"{name}{suffix}").write_text(source, encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[1] / "generated")
