"""All that was asked of a fit."""

import inspect
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from numpy.typing import ArrayLike

from glmgen.errors import DataError
from glmgen.expander import Objective
from glmgen.inputs.arguments import ONE_TRIAL, Data, RowValues, as_matrices, is_partitioned, read_given
from glmgen.inputs.matrices import from_matrices
from glmgen.inputs.recipe import Inputs
from glmgen.model.family import Family
from glmgen.model.features import trials_of
from glmgen.model.links import Link
from glmgen.solve.settings import Settings


class CallersNames(Mapping[str, Any]):
    """The names of the code that called glmgen. Each is looked up once, so a refit finds it as the fit did."""

    def __init__(self, kept: Mapping[str, Any] | None = None) -> None:
        self._kept = dict(kept or {})

    def __getitem__(self, name: str) -> Any:
        if name not in self._kept:
            frame = inspect.currentframe()
            while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_THROUGH:
                frame = frame.f_back
            self._kept[name] = ({} if frame is None else ChainMap(frame.f_locals, frame.f_globals))[name]
        return self._kept[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._kept)

    def __len__(self) -> int:
        return len(self._kept)


# Mapping.get is a frame of its own.
_PASSED_THROUGH = ("glmgen", Mapping.get.__globals__["__name__"].partition(".")[0])


@dataclass(frozen=True)
class Specification:
    """The arguments of `fit`, `fit_matrix` or `glm`, which describe them.

    Attributes:
        call: The name of that function.
        data: A frame, or the matrices.
        names: What a formula's other names stand for.
    """

    call: str
    family: Family | str
    data: Data
    formula: str | None = None
    y: RowValues = None
    formulas: Mapping[Any, str] | str | None = None
    absorb: str | Sequence[str] | None = None
    link: str | Link | None = None
    dispersion: str | None = None
    known: Mapping[Any, RowValues] | None = None
    offset: RowValues = None
    weights: RowValues = None
    freq_weights: RowValues = None
    prior: Objective | None = None
    penalty: Any = None
    reml: bool = False
    quadrature: int | None = None
    start: ArrayLike | None = None
    settings: Settings = field(default_factory=Settings)
    backend: str = "auto"
    names: Mapping[str, Any] = field(default_factory=CallersNames)

    def changed(self, **changes: Any) -> "Specification":
        """By the arguments of its own call. A start is not kept, since the columns may change."""
        allowed = [*_SHARED, *_OWN[self.call]]
        if unknown := [name for name in changes if name not in allowed]:
            raise DataError(f"{self.call} takes no {unknown[0]}=. It takes {', '.join(allowed)}.")
        solving = {field.name: changes.pop(field.name) for field in fields(Settings) if field.name in changes}
        changes = {"data" if name == "X" else name: value for name, value in {"start": None, **changes}.items()}
        settings, names = replace(self.settings, **solving), CallersNames(self.names)
        return replace(self, **changes, settings=settings, names=names)

    def read(
        self, family: Family, known: Mapping[Any, RowValues] | None, formulas: object, one_trial_each: bool = False
    ) -> Inputs:
        """formulaic, pandas and Dask are imported only if the data needs them."""
        given = read_given(family, known, self.offset, weights=self.weights, freq_weights=self.freq_weights)
        if one_trial_each:
            given = replace(given, known={str(trials_of(family)): ONE_TRIAL})
        if self.call == "fit_matrix":
            if not any(map(is_partitioned, (*as_matrices(self.data), self.y, *given.values()))):
                return from_matrices(family, self.data, self.y, given)
            from glmgen.inputs.partitions.arrays import from_arrays

            return from_arrays(family, self.data, self.y, given)
        formula: Any = self.formula
        if is_partitioned(self.data):
            from glmgen.inputs.partitions.frames import from_partitions

            return from_partitions(family, formula, formulas, self.data, given, self.names, self.absorb)
        from glmgen.inputs.frames import Formulas, from_frame

        return from_frame(
            Formulas.parse(family, formula, formulas, self.data, given, self.names, self.absorb), self.data
        )

    def with_snapshot(self) -> "Specification":
        """A frame as it is now."""
        if self.call == "fit_matrix" or is_partitioned(self.data):
            return self
        from glmgen.data.frame import Frame

        return replace(self, data=Frame.of(self.data))


_SOLVING = ("start", "method", "linear_solver", "max_iter", "backend")
_SHARED = ("family", "known", "offset", "freq_weights", "penalty", *_SOLVING)
_LIKELIHOOD = ("prior", "block_diagonal", "tolerance", "seed")
_OWN = {
    "fit": ("formula", "data", "formulas", "absorb", "reml", "quadrature", *_LIKELIHOOD),
    "fit_matrix": ("X", "y", *_LIKELIHOOD),
    "glm": ("formula", "data", "absorb", "link", "dispersion", "weights"),
}
