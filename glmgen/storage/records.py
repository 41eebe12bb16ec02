"""An Estimate as plain data, less its training rows, and back. Whatever is read is checked."""

from typing import Any

import numpy as np

from glmgen.arrays import Array
from glmgen.inference.covariance import KINDS
from glmgen.inference.estimate import STATISTICS, Covariance, Estimate, Fingerprint, Kind, Spread
from glmgen.inference.penalisation import read_penalisation
from glmgen.inputs.recipe import Recipe
from glmgen.model.family import Family
from glmgen.model.records import family_record, read_family
from glmgen.solve.aliasing import Aliases
from glmgen.solve.loop import Iteration
from glmgen.solve.status import STATUSES
from glmgen.storage.values import Medium, decode, encode, expect

Record = dict[str, Any]


def estimate_record(estimate: Estimate, medium: Medium) -> Record:
    covariance, root, kind, clusters = estimate.covariance or (None, None, None, ())
    return {
        "family": estimate.family if medium.is_pickle else family_record(estimate.family),
        "kind": estimate.kind.value,
        "recipe": _recipe_record(estimate.recipe, medium),
        "names": estimate.names,
        "coef": estimate.coef,
        "covariance": covariance,
        "covariance_root": root,
        "covariance_kind": kind,
        "clusters": list(clusters),
        "infinite": [[int(k), int(np.sign(estimate.coef[k]))] for k in np.flatnonzero(np.isinf(estimate.coef))],
        "remarks": list(estimate.remarks),
        "spreads": {name: _spread_record(x, medium) for name, x in estimate.spreads.items()}
        if estimate.spreads
        else estimate.spreads,
        "penalty": encode(estimate.penalty),
        **{name: encode(estimate.statistics[name]) for name in STATISTICS if name in estimate.statistics},
        **{name: encode(getattr(estimate, name)) for name in ("loglik", "nobs", "n_dropped", "status", "is_global")},
        "at_edge": estimate.at_edge,
        "lower_maxima": list(estimate.lower_maxima),
        "aliases": estimate.aliases and _aliases_record(estimate.aliases),
        "fingerprint": estimate.fingerprint and estimate.fingerprint._asdict(),
        "trace": [encode(list(row)) for row in estimate.trace],
    }


def read_estimate(record: Record, medium: Medium) -> Estimate:
    family = record["family"] if medium.is_pickle else read_family(record["family"])
    recipe = _read_recipe(record["recipe"], family, medium)
    size = sum(recipe.widths)
    names = [(expect(slot, str), expect(term, str)) for slot, term in record["names"]]
    coef = _array(record["coef"], (size,), "coefficients")
    slots = [name for name, width in zip(family.parameter_names, recipe.widths, strict=True) for _ in range(width)]
    if [slot for slot, _ in names] != slots:
        raise ValueError("its names do not match its parameters")
    if recipe.terms and [term for _, term in names] != [name for terms in recipe.terms for name in terms.names]:
        raise ValueError("its names do not match its terms")
    if record["status"] not in STATUSES or not all(0 <= expect(place, int) < size for place in record["at_edge"]):
        raise ValueError("its status is malformed")
    if not expect(record["nobs"], int | float) > 0:
        raise ValueError("it has no observations")
    for place, side in record.get("infinite", ()):
        coef[expect(place, int)] = {1: np.inf, -1: -np.inf}[side]
    if np.isinf(coef[recipe.shown]).any():
        raise ValueError("a coefficient is infinite")
    square, kind = (int(recipe.shown.sum()),) * 2, record.get("covariance_kind")
    clusters = tuple(expect(count, int) for count in record.get("clusters", ()))
    if kind not in (None, *KINDS) or min(clusters, default=2) < 2 or (str(kind).endswith("-t") and not clusters):
        raise ValueError("the kind of its covariance is malformed")
    matrix, root = (
        None if record[k] is None else _array(record[k], square, k) for k in ("covariance", "covariance_root")
    )
    present = [name for name in STATISTICS if name in record or (name in STATISTICS[:3] and not medium.is_pickle)]
    spreads = record.get("spreads")
    return Estimate(
        family=family,
        kind=Kind(record["kind"]),
        recipe=recipe,
        names=names,
        coef=coef,
        loglik=float(expect(decode(record["loglik"]), int | float)),
        nobs=record["nobs"],
        n_dropped=expect(record["n_dropped"], int),
        status=record["status"],
        is_global=expect(record["is_global"], bool),
        trace=[Iteration(float(a), float(b), float(c), str(method)) for a, b, c, method in decode(record["trace"])],
        at_edge=list(record["at_edge"]),
        lower_maxima=tuple(float(expect(gap, int | float)) for gap in record.get("lower_maxima", ())),
        aliases=None if record["aliases"] is None else _read_aliases(record["aliases"], coef),
        covariance=None if matrix is None else Covariance(matrix, root, kind, clusters),
        spreads=None if spreads is None else {name: _read_spread(x, medium) for name, x in spreads.items()},
        penalty=None if record.get("penalty") is None else read_penalisation(decode(record["penalty"]), size),
        remarks=tuple(expect(text, str) for text in record.get("remarks", ())),
        statistics={name: expect(decode(record[name]), int | float | None) for name in present},
        fingerprint=None if record["fingerprint"] is None else _read_fingerprint(record["fingerprint"]),
    )


def _recipe_record(recipe: Recipe, medium: Medium) -> Record:
    terms = None
    if recipe.terms is not None:
        from glmgen.storage.terms import terms_record

        terms = [terms_record(slot, medium) for slot in recipe.terms]
    return vars(recipe) | {"terms": terms, "classes": medium.encode(recipe.classes)}


def _read_recipe(record: Record, family: Family, medium: Medium) -> Recipe:
    widths, terms = [expect(width, int) for width in record["widths"]], None
    if record["terms"] is not None:
        from glmgen.storage.terms import read_terms

        terms = [read_terms(slot, width, medium) for slot, width in zip(record["terms"], widths, strict=True)]
    offsets, known, weights = (
        {name: expect(source, str | int | float | None) for name, source in record[key].items()}
        for key in ("offsets", "known", "weights")
    )
    constant, classes = [expect(flag, bool) for flag in record["constant"]], medium.decode(record["classes"])
    if not (
        len(widths) == len(constant) == len(family.links)
        and min(widths) >= 0
        and set(offsets) <= set(family.parameter_names)
        and set(weights) <= {"precision", "trials"}
        and set(known) == set(family.known_names)
    ):
        raise ValueError("its columns do not match its family")
    return Recipe(
        expect(record["response"], str), widths, constant, terms, offsets, known, expect(classes, list | None), weights
    )


def _spread_record(spread: Spread | list[Any], medium: Medium) -> Record:
    return spread._asdict() if isinstance(spread, Spread) else {"levels": medium.encode(spread)}


def _read_spread(record: Record, medium: Medium) -> Spread | list[Any]:
    if "levels" in record:
        return expect(medium.decode(record["levels"]), list)
    return Spread(*(float(record[key]) for key in Spread._fields))


def _aliases_record(aliases: Aliases) -> Record:
    matrix = aliases.relations
    return {"starts": matrix.indptr, "columns": matrix.indices, "shares": matrix.data, "slack": aliases.slack}


def _read_aliases(record: Record, coef: Array) -> Aliases:
    from scipy.sparse import csc_array

    count = int(np.isnan(coef).sum())
    parts = np.array(record["shares"], float), np.array(record["columns"], int), np.array(record["starts"], int)
    relations = csc_array(parts, shape=(len(coef), count))
    relations.check_format(full_check=True)
    return Aliases(~np.isnan(coef), relations, _array(record["slack"], (count,), "slack"))


def _read_fingerprint(record: Record) -> Fingerprint:
    optional = (expect(record[key], str | None) for key in ("order", "dropped"))
    return Fingerprint(expect(record["responses"], str), expect(record["known"], dict), *optional)


def _array(data: Any, shape: tuple[int, ...], what: str) -> Array:
    array = np.asarray(expect(data, list | np.ndarray), float)
    if array.shape != shape and (array.size or 0 not in shape):
        raise ValueError(f"the shape of its {what} is {array.shape}, not {shape}")
    return array.reshape(shape)
