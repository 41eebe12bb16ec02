"""What the templates need for a fit's scorer."""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import sympy as sp

from glmgen.bundle.precision import BundledTape, bundled
from glmgen.codegen.backends import scalar_c
from glmgen.codegen.listing import Listing, listing, polynomials
from glmgen.compiler import ir, pipeline
from glmgen.compiler.candidates import Candidate
from glmgen.compiler.rewriting.strategy import Strategy
from glmgen.distributions.distribution import distribution
from glmgen.errors import DeclarationError, GlmgenError
from glmgen.fitting.fit import Fit, estimate_of
from glmgen.kernels.compiling import checked_in_slots
from glmgen.model.family import Family, problem_of

_TEST_ROWS = 4


@dataclass(frozen=True)
class Scorer:
    """
    Attributes:
        starts: Where each slot's columns begin, and where the last one's end.
        offsets: Each slot's constant offset.
        varying_offsets: In words, each offset that the caller must supply.
        known: The known values if the fit had the same ones in every row, else None.
        part: Statements that give the parameters p0, p1, … and, where it has a closed form, the mean.
        tests: Rows of columns and known values, with the predictors, parameters and mean that Python gives for them.
    """

    names: list[tuple[str, str]]
    coef: list[float]
    starts: list[int]
    offsets: list[float]
    varying_offsets: list[str]
    known: list[float] | None
    part: Listing
    tape: BundledTape | None
    tables: list[Any]
    tests: list[dict[str, Any]]


def scorer(fit: Fit, prefix: str, example_known: tuple[float, ...]) -> Scorer:
    family, recipe = fit.family, estimate_of(fit).recipe
    sources = [recipe.offsets.get(name, 0.0) for name in family.parameter_names]
    offsets = [float(source) if isinstance(source, int | float) else 0.0 for source in sources]
    varying = [
        f"{name}: {source or 'an array'}"
        for name, source in recipe.offsets.items()
        if not isinstance(source, int | float)
    ]
    for name, terms in zip(family.parameter_names, recipe.terms or (), strict=False):
        varying += [f"{name}: {variable.name}" for variable in terms.offsets]
    known: Any = [recipe.known[name] for name in family.known_names]
    known = known if all(isinstance(value, int | float) for value in known) else None
    (nodes, tape), coef = _outputs(family), np.nan_to_num(fit.coef)
    starts = list(accumulate(recipe.widths, initial=0))
    tests = _tests(family, coef, starts, offsets, known or example_known, "mean" in nodes)
    part = listing(nodes, scalar_c(prefix))
    return Scorer(
        fit.names, coef.tolist(), starts, offsets, varying, known, part, tape, polynomials(nodes.values()), tests
    )


def _outputs(family: Family) -> tuple[dict[str, ir.Node], BundledTape | None]:
    """The tape has the parameters, and the mean unless that exists only for some of them."""
    mean, slots, problem = distribution(family).formulas["mean"], len(family.links), problem_of(family)

    def lowered(*more: sp.Expr) -> tuple[list[ir.Node], BundledTape | None]:
        expressions = [checked_in_slots(family, e) for e in (*family.parameters, *more)]
        record = pipeline.tape(problem, expressions=expressions[: slots + (len(more) == 1)])
        return Candidate(problem, Strategy()).values(expressions, gradients=False), bundled(record, slots)

    # Such a mean is declared as Piecewise((mean, a > b)).
    is_conditional = isinstance(mean, sp.Piecewise) and len(mean.args) == 1 and hasattr(mean.args[0].cond, "gts")
    try:
        if is_conditional:
            value, condition = mean.args[0].args  # type: ignore[union-attr]
            (*nodes, value, margin), tape = lowered(value, condition.gts - condition.lts)
            nodes.append(ir.select(margin > 0, value, np.nan))
        else:
            nodes, tape = lowered(*[mean] * (mean is not None))
    except DeclarationError:
        nodes, tape = lowered()
    return {f"p{j}" if j < slots else "mean": node for j, node in enumerate(nodes)}, tape


def _tests(
    family: Family, coef: Any, starts: list[int], offsets: list[float], known: Any, has_mean: bool
) -> list[dict[str, Any]]:
    """Columns that give predictors of about 1, whatever the coefficients' units."""
    law, tests = distribution(family), []
    widths = np.diff(starts)
    units = np.where(coef == 0, 1.0, coef * np.repeat(widths, widths))
    columns = {name: np.array([value], float) for name, value in zip(family.known_names, known, strict=True)}
    for shares in np.random.default_rng(0).uniform(0.2, 1.8, (_TEST_ROWS, len(coef))):
        x = np.array([float(f"{value:.3g}") for value in shares / units])
        u = np.array(
            [[sum((x * coef)[a:b].tolist()) + c for a, b, c in zip(starts, starts[1:], offsets, strict=False)]]
        )
        try:
            mean = law.mean(u, columns)[0] if has_mean else np.nan
        except GlmgenError:
            mean = np.nan
        results = [float(f"{value:.14g}") for value in (*u[0], *law.parameters(u)[0], mean)]
        tests.append({"x": x, "known": known, "results": results})
    return tests
