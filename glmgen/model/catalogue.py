"""The catalogue by name."""

from collections.abc import Callable
from difflib import get_close_matches
from functools import cache
from inspect import isfunction

from glmgen.errors import DeclarationError
from glmgen.model.families import (
    classes,
    counts,
    growth,
    lifetimes,
    losses,
    mixed_counts,
    positive,
    shares,
    skewed,
    symmetric,
)
from glmgen.model.family import Family

CATALOGUE: dict[str, Callable[..., Family]] = {
    name: declare
    for module in (classes, counts, mixed_counts, symmetric, skewed, positive, lifetimes, losses, growth, shares)
    for name, declare in vars(module).items()
    if isfunction(declare) and declare.__module__ == module.__name__ and not name.startswith("_")
}


# The families that take their classes from the data, and whether their default ones are kept if the data fit those.
SIZED_BY_DATA = {"multinomial": False, "ordinal": True}


@cache
def sized(name: str, count_or_values: int | tuple[int, ...]) -> Family:
    return CATALOGUE[name](count_or_values)


def as_family(family: Family | str) -> Family:
    """Accept a family, or a catalogue name for that family with its default links."""
    if isinstance(family, Family):
        return family
    if isinstance(family, str):
        return _by_name(family)
    hint = f" Call it: {family.__name__}()." if family in CATALOGUE.values() else ""
    raise DeclarationError(f"a family is a Family or a catalogue name, not {type(family).__name__}.{hint}")


@cache
def _by_name(name: str) -> Family:
    if name not in CATALOGUE:
        close = get_close_matches(name.lower(), CATALOGUE, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"It has {', '.join(CATALOGUE)}."
        raise DeclarationError(f"the catalogue has no family {name!r}. {hint}")
    return CATALOGUE[name]()
