"""A finite mixture of families."""

import sympy as sp

from glmgen.errors import DeclarationError
from glmgen.model.catalogue import as_family
from glmgen.model.family import Family, density_of, split_where
from glmgen.model.features import point_masses
from glmgen.model.tails import whole_cdf

# Each pair of slots has a second derivative, and the maxima multiply. Ten parts take about a minute to fit.
_MOST_PARTS = 10


def mixture(*families: Family | str) -> Family:
    """Each row comes from one of these families, and which is not seen.

    The parameters are each component's in turn, named as in `mu_1` and `mu_2`. Then come `odds_2`, `odds_3`, …, the
    odds of each later component against the first, with log links.
    """
    parts = list(map(as_family, families))
    if len(parts) < 2:
        raise DeclarationError("a mixture needs at least two families")
    if len(parts) > _MOST_PARTS:
        raise DeclarationError(f"a mixture has at most {_MOST_PARTS} parts, not {len(parts)}")
    first, y = parts[0], parts[0].response
    for other in parts[1:]:
        if other.support != first.support or point_masses(other) != point_masses(first):
            raise DeclarationError(
                f"the families of a mixture need one support, but {first.name!r} has {first.support.name!r} and "
                f"{other.name!r} has {other.support.name!r}, or other point masses"
            )
    names = [
        {part.response: y} | {p: sp.Symbol(f"{p.name}_{k}") for p in part.links} for k, part in enumerate(parts, 1)
    ]
    odds = [sp.S.One, *sp.symbols(f"odds_2:{len(parts) + 1}")]

    def average(values: list[sp.Expr | None]) -> sp.Expr | None:
        if any(value is None for value in values):
            return None
        return sp.Add(*(w * sp.S(x).xreplace(own) for w, x, own in zip(odds, values, names, strict=True))) / sum(odds)

    mean = average([part.mean for part in parts])
    square = average([None if None in (part.mean, part.variance) else part.variance + part.mean**2 for part in parts])  # type: ignore[operator]
    return Family(
        "mixture_of_" + "_and_".join(part.name for part in parts),
        density=average([sp.Piecewise((density_of(part), split_where(part)[1]), (0, True)) for part in parts]),
        response=y,
        support=first.support,
        links={own[p]: link for part, own in zip(parts, names, strict=True) for p, link in part.links.items()}
        | dict.fromkeys(odds[1:], "log"),
        known={symbol: support for part in parts for symbol, support in part.known.items()},
        where=sp.And(*(split_where(part)[0].xreplace(own) for part, own in zip(parts, names, strict=True))),
        mean=mean,
        variance=None if square is None or mean is None else square - mean**2,
        cdf=average(list(map(whole_cdf, parts))),
    )
