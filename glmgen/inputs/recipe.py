"""How a model reads data, and the rows that it has read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from glmgen.arrays import Mask
from glmgen.errors import DataError, RowError
from glmgen.expander import Expansion, Likelihood, Stacked
from glmgen.formula.roles import Role
from glmgen.inputs.arguments import Source

if TYPE_CHECKING:
    from glmgen.data.column import Level
    from glmgen.data.frame import Frame
    from glmgen.formula.terms import Term, Terms


@dataclass(frozen=True)
class Recipe:
    """
    Attributes:
        response: The response's name.
        widths: The number of columns in each slot.
        constant: Whether each slot has the same predictor in every row, offsets apart.
        terms: Each slot's terms, or None for a model that was fitted to matrices.
        offsets: The source of each offset, by parameter.
        known: The source of each known symbol.
        classes: The labels of a response that was not numbers, in the order of their codes.
        weights: For a classical fit, the source of its "precision" or of its "trials".
        event_code: The number that stands for an event in Surv(…).
    """

    response: str
    widths: Sequence[int]
    constant: Sequence[bool]
    terms: "Sequence[Terms] | None"
    offsets: Mapping[str, Source]
    known: Mapping[str, Source]
    classes: "list[Level] | None"
    weights: Mapping[str, Source] = field(default_factory=dict)
    event_code: int = 1

    @property
    def placed_terms(self) -> "list[tuple[int, Term, slice]]":
        """Each term's slot, and its place among all the columns."""
        return [
            (slot, term, slice(first + span.start, first + span.stop))
            for (slot, terms), first in zip(
                enumerate(self.terms or ()), accumulate(self.widths, initial=0), strict=False
            )
            for term, span in zip(terms.terms, terms.term_spans, strict=True)
        ]

    @property
    def shown(self) -> Mask:
        """The columns whose coefficients are in a Fit's `coef`."""
        return ~self.of_role(Role.ABSORBED, Role.RANDOM)

    def has_role(self, *roles: Role) -> bool:
        return any(term.role in roles for terms in self.terms or () for term in terms.terms)

    def of_role(self, *roles: Role) -> Mask:
        chosen = np.zeros(sum(self.widths), bool)
        for _, term, span in self.placed_terms:
            chosen[span] = term.role in roles
        return chosen


@dataclass(frozen=True)
class Inputs:
    """A model's complete rows, not yet checked against the family's support.

    Attributes:
        names: A (parameter, term) pair for each column.
        likelihood: The designs and the rows. Its base function is still to be given.
        n_given: The number of rows, incomplete ones included.
        frame: All the data's columns, if they are in memory.
    """

    recipe: Recipe
    names: list[tuple[str, str]]
    likelihood: Likelihood
    n_given: int
    frame: "Frame | None" = None

    def nonfinite_error(self) -> DataError:
        """Name the first NaN or infinity in the designs."""
        if found := next(filter(None, self.likelihood.each(_first_nonfinite)), None):
            row, column, value = found
            return RowError(
                f"the column {self.names[column][1]} is {value} in ", row, ". Correct that row, or leave it out."
            )
        return DataError("a column is so large that its square overflows. Rescale it.")


def _first_nonfinite(part: Expansion) -> tuple[int, int, float] | None:
    design = Stacked(part.designs)
    if (place := design.first_nonfinite()) is None:
        return None
    row, column = place
    return part.data.numbers[row], column, design.dense_rows(row, row + 1)[0, column]


def no_base(*_: object, **__: object) -> NoReturn:
    """Data is read before the family is compiled, so that a mistake in it is reported at once."""
    raise AssertionError("these rows have no base function yet")
