"""How a model reads new data: each slot's terms, and where its offsets and known values come from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from glmgen.errors import DataError
from glmgen.expander import Design, Intercept, as_design
from glmgen.expander.arrays import Array, per_row
from glmgen.model.family import Family

if TYPE_CHECKING:
    from glmgen.results.terms import Terms

# A column's name, one value for every row, or None for an array, which must be given again with new data.
Source = str | float | None


class Given(NamedTuple):
    """What a user may give with new data, in place of what the fit used."""

    known: Any
    offset: Any
    weights: Any


class NewRows(NamedTuple):
    """Complete rows to predict for, and which of the rows given they are (None for all)."""

    designs: list[Design]
    offsets: list[Array | None]
    known: dict[str, Array]
    weights: dict[str, Any]
    used: Any = None

    def spread(self, values: Array) -> Array:
        """Put each result in its own row, with NaN where an input was missing."""
        if self.used is None:
            return values
        full = np.full((len(self.used), *values.shape[1:]), np.nan)
        full[self.used] = values
        return full


@dataclass
class Recipe:
    """Plain data.

    Attributes:
        response: The response's name.
        widths: The number of columns in each slot.
        constant: Whether each slot has the same predictor in every row, offsets apart.
        terms: Each slot's terms, or None for a model that was fitted to matrices.
        offsets: The source of each offset, by parameter.
        known: The source of each known symbol.
        classes: The labels of a response that was not numbers, in the order of their codes.
        weights: For a classical fit, the source of its "precision" or of its "trials".
    """

    response: str
    widths: list[int]
    constant: list[bool]
    terms: "list[Terms] | None" = None
    offsets: dict[str, Source] = field(default_factory=dict)
    known: dict[str, Source] = field(default_factory=dict)
    classes: list[Any] | None = None
    weights: dict[str, Source] = field(default_factory=dict)

    def read(
        self, family: Family, names: list[str], data: Any, given: Given, needed: list[str], needs_weights: bool
    ) -> NewRows:
        offsets = _renewed(self.offsets, by_parameter(family, given.offset), "offset")
        known = {**self.known, **by_known_name(family, given.known)}
        known = _renewed({name: known[name] for name in needed}, {}, "known")
        weights = {} if given.weights is None else dict.fromkeys(self.weights, given.weights)
        weights = _renewed(self.weights, weights, "weights") if needs_weights else {}
        if self.terms is None:
            designs = self._read_matrices(data, names)
            n = designs[0].shape[0]
            columns = [
                per_row(offsets[name], n, "offset") if name in offsets else None for name in family.parameter_names
            ]
            return NewRows(designs, columns, _columns(known, n), {})

        from glmgen.results.frames import Frame, read_complete

        if unfrozen := [expression for terms in self.terms for expression in terms.unfrozen]:
            raise DataError(
                f"the term {unfrozen[0]} depends on all the rows, so new data would change its meaning. Fit with a "
                "transform that keeps its state, such as center() or scale(), or with the constant written out."
            )
        inputs = [name for terms in self.terms for name in terms.inputs]
        groups = {"offset": offsets, "known": known, "weights": weights}
        frame, (offsets, known, weights), used = read_complete(Frame(data), inputs, groups)
        designs = [terms.design(frame) for terms in self.terms]
        return NewRows(
            designs,
            all_offsets(family, self.terms, frame, offsets),
            _columns(known, frame.n_rows),
            _columns(weights, frame.n_rows),
            used,
        )

    def _read_matrices(self, data: Any, names: list[str]) -> list[Design]:
        matrices = as_matrices(data)
        if len(matrices) > len(self.widths) or all(X is None for X in matrices):
            raise DataError(f"the model needs a matrix, or a list of up to {len(self.widths)}, one for each slot")
        matrices += [None] * (len(self.widths) - len(matrices))
        spans = pairwise(accumulate(self.widths, initial=0))
        given = [None if X is None else _in_order(X, names[a:b]) for X, (a, b) in zip(matrices, spans, strict=True)]
        n = next(X.shape[0] for X in given if X is not None)
        designs = []
        for slot, (X, width) in enumerate(zip(given, self.widths, strict=True)):
            if X is None and self.constant[slot]:
                X = Intercept(n).select(range(width))
            if X is None or X.shape != (n, width):
                found = "none was given" if X is None else f"this one has shape {X.shape}"
                raise DataError(f"slot {slot} needs a matrix of {n} rows and {width} columns, but {found}")
            designs.append(X)
        return designs


def all_offsets(family: Family, terms: "list[Terms]", frame: Any, given: Mapping[str, Any]) -> list[Array | None]:
    """Each slot's offset: the one given plus any in its formula."""
    offsets: list[Array | None] = []
    for name, slot in zip(family.parameter_names, terms, strict=True):
        parts = [
            per_row(part, frame.n_rows, "offset") for part in (given.get(name), slot.offset(frame)) if part is not None
        ]
        offsets.append(sum(parts[1:], parts[0]) if parts else None)
    return offsets


def column_names(matrix: Any, width: int) -> list[str]:
    """A frame's own names, or else x0, x1, …"""
    if isinstance(matrix, Design) or not hasattr(matrix, "columns"):
        return [f"x{column}" for column in range(width)]
    return [str(name) for name in matrix.columns]


def _in_order(matrix: Any, names: list[str]) -> Design:
    """If both the fit and the new matrix have their own column names, match the columns by those."""
    design = as_design(matrix)
    given = column_names(matrix, design.shape[1])
    if given == names or any(labels == column_names(None, len(labels)) for labels in (given, names)):
        return design
    if absent := [name for name in names if given.count(name) != 1]:
        raise DataError(f"the model needs exactly one column named {absent[0]!r}, but the new data has {given}")
    return design.select([given.index(name) for name in names])


def _columns(values: Mapping[str, Any], n_rows: int) -> dict[str, Array]:
    return {name: per_row(column, n_rows, name) for name, column in values.items()}


def _renewed(sources: Mapping[str, Source], given: Mapping[str, Any], argument: str) -> dict[str, Any]:
    merged = {**sources, **given}
    for name, source in merged.items():
        if source is None:
            raise DataError(f"the fit's {argument} for {name} was an array, so new data needs {argument}= too")
    return merged


def source_of(given: Any) -> Source:
    return given if isinstance(given, str) else None if is_partitioned(given) or np.ndim(given) else float(given)


def is_partitioned(data: Any) -> bool:
    return hasattr(data, "__dask_graph__")


def as_matrices(given: Any) -> list[Any]:
    """A matrix for each slot. A list of lists of numbers is one matrix."""
    is_several = isinstance(given, list | tuple) and all(
        X is None or (hasattr(X, "shape") and X.shape != ()) or np.ndim(X) == 2 for X in given
    )
    return list(given) if is_several else [given]


def by_parameter(family: Family, given: Any, argument: str = "offset") -> dict[str, Any]:
    """A dict by parameter's name. Anything else is for the first parameter."""
    if not isinstance(given, Mapping):
        return {} if given is None else {family.parameter_names[0]: given}
    return _by_name(given, family.parameter_names, f"{argument}=", f"parameters of {family.name!r}")


def by_known_name(family: Family, given: Any) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise DataError(f"known= must be a dict by symbol: {list(family.known_names)}")
    return _by_name(given or {}, family.known_names, "known=", f"known symbols of {family.name!r}")


def _by_name(given: Mapping[Any, Any], names: tuple[str, ...], argument: str, what: str) -> dict[str, Any]:
    named = {str(key): value for key, value in given.items() if value is not None}
    for key in named:
        if key not in names:
            raise DataError(f"{argument} names {key!r}, but the {what} are {list(names)}")
    return named
