"""The objects in a pickle of format version 1, which turn into today's as they are read. See `old_pickles`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from glmgen.arrays import per_row, repeated
from glmgen.data.frame import Frame
from glmgen.expander import Columns, Expansion, Likelihood, Stacked
from glmgen.expander.matrices import expansion
from glmgen.expander.partitioned import Partitioned
from glmgen.fitting.fit import Fit
from glmgen.fitting.objectives import FamilyLikelihood
from glmgen.formula.parsing import Parsed, Source
from glmgen.inference.estimate import Estimate, Training
from glmgen.inputs.arguments import Given
from glmgen.inputs.frames import Formulas
from glmgen.inputs.matrices import from_matrices
from glmgen.kernels.compiling import backend_here
from glmgen.storage.records import Record, read_estimate
from glmgen.storage.values import PICKLE
from glmgen.storage.version_1 import tree_of, upgraded


class Relic:
    """Holds an object's fields. A fit to Dask arrays also pickled one bound method, `call`."""

    def __new__(cls, *_: object) -> "Relic":
        return super().__new__(cls)

    def call(self) -> None: ...


def _become(old: object, new: object) -> None:
    vars(old).update(vars(new))
    old.__class__ = type(new)


class OldExpansion(Expansion):
    def __setstate__(self, state: Record) -> None:
        likelihood = _expansion(state, None)
        _become(self, FamilyLikelihood(state["family"], likelihood) if "family" in state else likelihood)


class OldFit(Fit):
    def __setstate__(self, state: Record) -> None:
        record = {key.lstrip("_"): value for key, value in state.items()} | state["_statistics"]
        recipe = vars(record["recipe"])
        terms = recipe["terms"] and list(map(_terms_record, recipe["terms"]))
        record["recipe"] = recipe | {"terms": terms, "classes": PICKLE.encode(recipe["classes"])}
        estimate = read_estimate(upgraded(record | {"trace": list(map(list, record["trace"]))}, PICKLE), PICKLE)
        _become(self, Fit(replace(estimate, training=record["training"] and _training(estimate, record["training"]))))


def _terms_record(terms: Any) -> Record:
    def variable(old: Any) -> Record:
        codings = {key: coding and vars(coding) for key, coding in (("full", old.full), ("reduced", old.reduced))}
        return vars(old) | codings | {"levels": PICKLE.encode(old.levels)}

    constants = {key: PICKLE.encode(value) for key, value in terms.context.items()}
    return vars(terms) | {
        "variables": list(map(variable, terms.variables.values())),
        "offsets": list(map(variable, terms.offsets)),
        "products": list(map(vars, terms.products)),
        "state": {key: PICKLE.encode(value) for key, value in terms.state.items()},
        "constants": constants | {key: {"module": name} for key, name in terms.modules.items()},
    }


def _training(estimate: Estimate, old: Any) -> Training:
    whole: Likelihood
    if (source := vars(old.model).get("source")) is None:
        whole = _whole(estimate, old, None)
        whole = whole if old.used is None else whole.replace(numbers=np.flatnonzero(old.used))
    else:
        read = partial(_partition, estimate, old, source.read.args[0])
        whole = Partitioned(source.partitions, read, source.n_rows, _whole(estimate, old, source.sample))
    return Training(whole, ~np.isnan(estimate.coef), old.beta, old.prior, whole.n_rows + estimate.n_dropped, old.unit)


def _whole(estimate: Estimate, old: Any, rows: Any) -> Expansion:
    """Aliased columns were not kept. They come back as zeros, which is what they count for in these rows."""
    kept = old.model if rows is None else _expansion(vars(old.model), rows)
    keeps = np.split(~np.isnan(estimate.coef), np.cumsum(estimate.recipe.widths)[:-1])
    zeros, n = Columns([repeated(0.0, kept.n_rows)]), kept.n_rows
    designs = [
        X if keep.all() else Stacked([X, zeros]).select(np.where(keep, keep.cumsum() - 1, X.shape[1]))
        for X, keep in zip(kept.designs, keeps, strict=True)
    ]
    weights = {name: _resolved(getattr(old, name), rows) for name in ("counts", "precision", "trials")}
    weights = {k: None if w is None or (np.ndim(w) == 0 and w == 1) else per_row(w, n, k) for k, w in weights.items()}
    return kept.replace(designs=designs, **weights)


def _expansion(state: Record, rows: Any) -> Expansion:
    known = {name: _resolved(column, rows) for name, column in state["known"].items()}
    designs, offsets = ([_resolved(each, rows) for each in state[key]] for key in ("designs", "offsets"))
    plain = expansion(
        state["base"], designs, _resolved(state["y"], rows), known, _resolved(state["weights"], rows), offsets
    )
    return plain.replace(block_diagonal=state["block_diagonal"])


def _partition(estimate: Estimate, old: Any, reader: partial[Any], placed: tuple[Any, int]) -> Expansion:
    """On Dask, each column was a function of a partition's designs, y, known, offsets and weights."""
    if (terms := estimate.recipe.terms) is None:
        X, y, known, offset, weights = _filled(vars(reader.func.__self__)["_arguments"], placed[0])  # type: ignore[attr-defined]
        offsets = offset if isinstance(offset, dict) else {estimate.family.parameter_names[0]: offset}
        groups = [{str(k): v for k, v in group.items() if v is not None} for group in (known or {}, offsets, weights)]
        part = from_matrices(estimate.family, X, y, Given(*groups), placed[1]).likelihood.in_memory
    else:
        (main, *_), groups, name = reader.args[0].slots, reader.args[0].groups, estimate.recipe.response
        response = Source(name, tree_of(vars(main.response), _terms_record(main.terms), PICKLE))
        sources = tuple(variable.source for slot in terms for variable in (*slot.variables, *slot.offsets))
        given = Given(groups["known"], groups["offset"], groups["weights"])
        formulas = Formulas(estimate.family, [Parsed("", name, (response,), sources, (), ())], given)
        part = formulas.read_more(estimate.recipe, Frame.of(placed[0]), placed[1])
    weights = {"freq_weights": part.data.counts, "weights": part.data.precision}
    return _whole(estimate, old, SimpleNamespace(**vars(part), weights=weights)).replace(numbers=part.data.numbers)


def _filled(value: Any, block: list[Any]) -> Any:
    if isinstance(value, dict | list | tuple):
        return (
            {k: _filled(v, block) for k, v in value.items()}
            if isinstance(value, dict)
            else [_filled(v, block) for v in value]
        )
    return block[value] if isinstance(value, OldPlace) else value


class OldPlace(int):
    pass


def _resolved(value: Any, rows: Any) -> Any:
    return vars(value)["get"](rows) if isinstance(value, Relic) else value


def field(name: str, key: Any, rows: Any) -> Any:
    return getattr(rows, name) if key is None else getattr(rows, name)[key]


def after(first: Callable[[Any], Any], second: Callable[[Any], Any], rows: Any) -> Any:
    return second(first(rows))


def applied(function: Callable[..., Any], arguments: list[Any], rows: Any) -> Any:
    return function(*(_resolved(argument, rows) for argument in arguments))


def remade(maker: Callable[..., object], family: object, backend: str) -> object:
    return maker(family, backend_here(backend))
