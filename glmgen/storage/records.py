"""An Estimate as plain data, less its training rows, and back. Whatever is read is checked."""

from typing import Any

import numpy as np

from glmgen.arrays import Array
from glmgen.formula.roles import Role
from glmgen.inference.covariance import KINDS
from glmgen.inference.estimate import STATISTICS, Covariance, Estimate, Fingerprint, Information, Spread
from glmgen.inference.information import MOST_KEPT_ENTRIES
from glmgen.inference.methods import Marginal, Method
from glmgen.inputs.recipe import Recipe
from glmgen.model.family import Family
from glmgen.model.records import family_record, read_family
from glmgen.solve.aliasing import Aliases
from glmgen.solve.loop import Iteration
from glmgen.solve.status import STATUSES
from glmgen.storage.methods import method_record, read_method
from glmgen.storage.values import Medium, decode, encode, expect

Record = dict[str, Any]


def estimate_record(estimate: Estimate, medium: Medium) -> Record:
    covariance, root, kind, clusters, whole = estimate.covariance or (None, None, None, (), None)
    return {
        "family": estimate.family if medium.is_pickle else family_record(estimate.family),
        "method": method_record(estimate.method),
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
        "whole_covariance": whole,
        "information": estimate.information and _information_record(estimate.information),
        "plan": estimate.plan and list(estimate.plan),
        **{name: encode(estimate.statistics[name]) for name in STATISTICS if name in estimate.statistics},
        **{name: encode(getattr(estimate, name)) for name in ("loglik", "nobs", "n_dropped", "status", "is_global")},
        "has_wrong_total": estimate.has_wrong_total,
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
    spreads, finite = record.get("spreads"), int(np.isfinite(coef).sum())
    whole = (
        None
        if record.get("whole_covariance") is None
        else _array(record["whole_covariance"], (finite,) * 2, "sandwich")
    )
    method = read_method(record["method"], size)
    _check_random_terms(method, recipe)
    return Estimate(
        family=family,
        method=method,
        recipe=recipe,
        names=names,
        coef=coef,
        loglik=float(expect(decode(record["loglik"]), int | float)),
        nobs=record["nobs"],
        n_dropped=expect(record["n_dropped"], int),
        status=record["status"],
        is_global=expect(record["is_global"], bool),
        trace=[Iteration(float(a), float(b), float(c), str(method)) for a, b, c, method in decode(record["trace"])],
        has_wrong_total=expect(record.get("has_wrong_total", False), bool),
        at_edge=list(record["at_edge"]),
        lower_maxima=tuple(float(expect(gap, int | float)) for gap in record.get("lower_maxima", ())),
        aliases=None if record["aliases"] is None else _read_aliases(record["aliases"], coef),
        covariance=None if matrix is None else Covariance(matrix, root, kind, clusters, whole),
        spreads=None if spreads is None else {name: _read_spread(x, medium) for name, x in spreads.items()},
        information=None if record.get("information") is None else _read_information(record["information"], finite),
        plan=None if record.get("plan") is None else tuple(expect(line, str) for line in record["plan"]),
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
    response, event_code = expect(record["response"], str), expect(record.get("event_code", 1), int)
    return Recipe(response, widths, constant, terms, offsets, known, expect(classes, list | None), weights, event_code)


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


def _information_record(information: Information) -> Record:
    upper = information.upper
    return {"starts": upper.indptr, "columns": upper.indices, "values": upper.data, "layout": information.layout}


def _read_information(record: Record, size: int) -> Information:
    from scipy.sparse import csr_array

    parts = np.array(record["values"], float), np.array(record["columns"], int), np.array(record["starts"], int)
    upper, layout = csr_array(parts, shape=(size, size)), _array(record["layout"], (size,), "layout").astype(np.intp)
    upper.check_format(full_check=True)
    if not np.isfinite(upper.data).all() or np.count_nonzero(layout < 0) * size > MOST_KEPT_ENTRIES:
        raise ValueError("its information is malformed")
    return Information(upper, layout)


def _check_random_terms(method: Method, recipe: Recipe) -> None:
    terms = recipe.terms or ()
    widths = [len(terms[slot].by_group(term)[0]) for slot, term, _ in recipe.placed_terms if term.role is Role.RANDOM]
    variances, errors = (method.variances, method.variance_errors) if isinstance(method, Marginal) else ((), None)
    earlier = [k for width in widths for k in range(width)]
    if len(variances) != len(earlier) or any(len(x.correlations) > k for x, k in zip(variances, earlier, strict=True)):
        raise ValueError("its variances do not match its random terms")
    if errors is not None:
        fixed, count = errors.coupling.shape
        if fixed != np.sum(~recipe.of_role(Role.RANDOM)) or [each.shape for each in errors.changes] != [
            (count, k, k) for k in widths
        ]:
            raise ValueError("the errors of its variances are malformed")


def _read_fingerprint(record: Record) -> Fingerprint:
    order, dropped = (expect(record[key], str | None) for key in ("order", "dropped"))
    masses, is_weighted = expect(record.get("masses"), str | None), expect(record.get("is_weighted", False), bool)
    return Fingerprint(
        expect(record["responses"], str), expect(record["known"], dict), order, dropped, masses, is_weighted
    )


def _array(data: Any, shape: tuple[int, ...], what: str) -> Array:
    array = np.asarray(expect(data, list | np.ndarray), float)
    if array.shape != shape and (array.size or 0 not in shape):
        raise ValueError(f"the shape of its {what} is {array.shape}, not {shape}")
    return array.reshape(shape)
