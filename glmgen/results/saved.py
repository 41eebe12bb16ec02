"""Saved models: one versioned JSON file, which docs/saved-models.md describes. Loading runs no code from it."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from glmgen import __version__
from glmgen.atomic import write_atomically
from glmgen.errors import DataError, GlmgenError
from glmgen.model.records import family_record, read_family
from glmgen.results.fit import Fit
from glmgen.results.recipe_records import expect, read_recipe, recipe_record
from glmgen.results.values import decode, encode
from glmgen.solve.directions import is_too_wide
from glmgen.solve.loop import STATUSES, Iteration

FORMAT, VERSION = "glmgen model", 1
_FLAGS = ("has_prior", "is_classical", "estimates_dispersion", "is_quasi")
_STATISTICS = ("dispersion", "deviance", "null_deviance")
_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    try:
        record = _record(fit)
        _read(json.loads(json.dumps(record)))  # What could not be loaded is refused now.
    except GlmgenError as error:
        raise DataError(f"this model cannot be saved: {error}") from None
    record = {"format": FORMAT, "version": VERSION, "written_by": f"glmgen {__version__}", **record}
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in sealed(record).items())
    write_atomically(Path(path), ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a model that `fit.save` wrote. It predicts, summarises and exports; it holds no training rows."""
    content = Path(path).read_bytes()
    try:
        record = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is damaged or is not a saved model: it is not JSON ({error})") from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise DataError(f'{path} is not a saved model: it lacks "format": "{FORMAT}"')
    if isinstance(version := record.get("version"), int) and version > VERSION:
        raise DataError(
            f"{path} has the format version {version}, newer than this glmgen reads ({VERSION}). Upgrade glmgen."
        )
    try:
        if version != VERSION:
            raise ValueError(f"its format version is {version!r}")
        if sealed(record)["sha256"] != record["sha256"]:
            raise ValueError("its content does not match its checksum")
        return _read(record)
    except _MALFORMED as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise DataError(f"{path} is damaged: {cause}") from None


def sealed(record: dict[str, Any]) -> dict[str, Any]:
    """Add a checksum of the content, which does not depend on how the JSON is laid out."""
    content = {key: value for key, value in record.items() if key != "sha256"}
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return content | {"sha256": hashlib.sha256(text.encode()).hexdigest()}


def _record(fit: Fit) -> dict[str, Any]:
    record = {"family": family_record(fit.family), "recipe": recipe_record(fit._recipe)}
    rows = fit._training
    has_covariance = fit._covariance is not None or (rows is not None and not is_too_wide(rows.model, len(rows.beta)))
    return record | {
        "names": fit.names,
        "coef": _numbers(fit.coef),
        "covariance": _numbers(fit.cov()) if has_covariance else None,
        "covariance_root": None if fit._covariance_root is None else _numbers(fit._covariance_root),
        "loglik": encode(fit.loglik),
        **{name: encode(fit._statistic(name)) for name in _STATISTICS},
        **{name: encode(getattr(fit, name)) for name in ("nobs", "n_dropped", "status", "is_global")},
        "at_edge": fit._at_edge,
        **{name: bool(getattr(fit, f"_{name}")) for name in _FLAGS},
        "trace": [encode(list(row)) for row in fit.trace],
    }


def _numbers(array: Any) -> Any:
    return np.where(np.isfinite(array), array, np.array(None)).tolist()


def _read(record: dict[str, Any]) -> Fit:
    family = read_family(record["family"])
    recipe = read_recipe(record["recipe"], family)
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
    statistics = {name: expect(decode(record[name]), int | float | None) for name in _STATISTICS}
    covariance, root = (
        None if record[key] is None else _array(record[key], (size, size), key)
        for key in ("covariance", "covariance_root")
    )
    return Fit(
        family=family,
        names=names,
        coef=coef,
        loglik=float(expect(decode(record["loglik"]), int | float)),
        nobs=record["nobs"],
        n_dropped=expect(record["n_dropped"], int),
        status=record["status"],
        is_global=expect(record["is_global"], bool),
        trace=[Iteration(float(a), float(b), float(c), str(method)) for a, b, c, method in decode(record["trace"])],
        _recipe=recipe,
        _at_edge=list(record["at_edge"]),
        _covariance=covariance,
        _covariance_root=root,
        _statistics=statistics,
        **{f"_{name}": expect(record[name], bool) for name in _FLAGS},
    )


def _array(data: Any, shape: tuple[int, ...], what: str) -> Any:
    array = np.array(expect(data, list), float)
    if array.shape != shape and (array.size or 0 not in shape):
        raise ValueError(f"the shape of its {what} is {array.shape}, not {shape}")
    return array.reshape(shape)
