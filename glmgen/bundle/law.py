"""What a bundle needs to give a row's fitted distribution: formulas where there are some, and else its density."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from glmgen.bundle.precision import BundledTape, bundled
from glmgen.codegen.backends import scalar_c
from glmgen.codegen.listing import Listing, listing, tables
from glmgen.compiler import ir, pipeline
from glmgen.compiler.candidates import Candidate
from glmgen.compiler.integrator import hosted
from glmgen.compiler.integrator.hosted import Hosted
from glmgen.compiler.rewriting.strategy import Strategy
from glmgen.distributions.distribution import distribution
from glmgen.distributions.measure import centres, kind_of, thresholds
from glmgen.errors import DeclarationError
from glmgen.kernels.compiling import checked_in_slots, have_cancelled
from glmgen.model.family import Family, problem_of
from glmgen.model.features import uncensored
from glmgen.model.tails import cdf_formula


class Routine(NamedTuple):
    inputs: list[str]
    part: Listing


@dataclass(frozen=True)
class Law:
    """
    Attributes:
        family: That of the value itself, whether or not it was censored.
        parts: Functions of a row. "values" gives the parameters and any formula of the mean, and "slopes" the
            derivatives of those. "breaks" gives the responses at which the density switches, "centres" those at which
            a factor peaks, and "cdf" the cdf.
        tape: The values in any precision.
        switches: How many of the breaks, at the front, stay where they are. Only those can be point masses.
        integrator: Its two functions, "totals" and "crossing", for a density of the `kind`.
    """

    family: Family
    parts: dict[str, Listing]
    tape: BundledTape | None
    switches: int
    tables: list[Any]
    kind: Hosted
    integrator: dict[str, Routine]

    @property
    def has_formula_for_mean(self) -> bool:
        return "mean" in self.parts["values"].results


def law_of(declared: Family, prefix: str) -> Law:
    family = uncensored(declared)
    slots, (values, tape) = len(family.links), _values(family)
    mean = _condition_apart(distribution(family).formulas["mean"])[: "mean" in values]
    every = _lowered(family, family.parameters, mean, gradients=True)
    slopes = {f"p{j}": every[j * (slots + 2) + 1] for j in range(slots)}
    slopes |= {f"mean{j}": node for j, node in enumerate(every[slots * (slots + 1) + 1 :])}
    parts = {"values": values, "slopes": slopes}
    fixed, moving = ([x for x in thresholds(family, moves) if _can_lower(family, x)] for moves in (False, True))
    if fixed or moving:
        parts["breaks"] = {
            f"break{k}": node for k, node in enumerate(_lowered(family, *([x] for x in (*fixed, *moving))))
        }
    if peaks := [x for x in centres(family) if _can_lower(family, x)]:
        parts["centres"] = {f"centre{k}": node for k, node in enumerate(_lowered(family, *([x] for x in peaks)))}
    cdf = cdf_formula(family)
    if cdf is not None and family.where is None and not family.support.values:
        with suppress(DeclarationError):
            parts["cdf"] = {"cdf": _lowered(family, [cdf])[0]}

    # With no formula for the mean, that and its slopes are the integrator's statistics.
    kind = replace(kind_of(family), breaks=len(peaks), statistics=0 if "mean" in values else 1 + slots)
    totals = {name: node for name, node in hosted.totals(kind).items() if name not in ("peak", "beside")}
    crossing = hosted.crossing(replace(kind, statistics=0))
    integrator = {
        "totals": Routine(kind.inputs(*hosted.TOTALS_INPUTS), listing(totals, scalar_c(prefix))),
        "crossing": Routine(kind.inputs(*hosted.CROSSING_INPUTS), listing(crossing, scalar_c(prefix))),
    }
    needed = [table for nodes in (*parts.values(), totals) for table in tables(nodes.values())]
    listings = {name: listing(nodes, scalar_c(prefix)) for name, nodes in parts.items()}
    return Law(family, listings, tape, len(fixed), needed, kind, integrator)


def _lowered(family: Family, *groups: Sequence[sp.Expr], gradients: bool = False) -> list[ir.Node]:
    """A value is NaN outside the domain of its own group and those before it."""
    candidate = Candidate(problem_of(family), Strategy())
    return [x for group in groups for x in candidate.values([checked_in_slots(family, e) for e in group], gradients)]


def _can_lower(family: Family, expression: sp.Expr) -> bool:
    with suppress(DeclarationError):
        return bool(_lowered(family, [expression]))
    return False


def _condition_apart(mean: Any) -> list[sp.Expr]:
    """A mean that exists only where a > b is declared as Piecewise((mean, a > b)). It gives a - b too."""
    if isinstance(mean, sp.Piecewise) and len(mean.args) == 1 and hasattr(condition := mean.args[0].cond, "gts"):
        return [mean.args[0].expr, condition.gts - condition.lts]
    return [] if mean is None else [mean]


def _values(family: Family) -> tuple[dict[str, ir.Node], BundledTape | None]:
    """The parameters, any mean, and any margin that must be positive for it to exist. The tape has no margin."""
    slots, more = len(family.links), _condition_apart(distribution(family).formulas["mean"])
    try:
        _lowered(family, more[:1], gradients=True)
        nodes = _lowered(family, family.parameters, more[1:], more[:1])
    except DeclarationError:
        nodes, more = _lowered(family, family.parameters), []
    taped = [checked_in_slots(family, e) for e in (*family.parameters, *more[:1])]
    tape = bundled(pipeline.tape(problem_of(family), expressions=taped), slots)
    values = {f"p{j}": node for j, node in enumerate(nodes[:slots])}
    if more:
        values["mean"] = ir.select(have_cancelled(nodes[-1:])[0], np.nan, nodes[-1]) if tape else nodes[-1]
    return values | ({"margin": nodes[slots]} if len(more) == 2 else {}), tape
