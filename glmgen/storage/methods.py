"""A method of estimation as plain data, and back."""

from typing import Any

import numpy as np

from glmgen.inference.methods import METHODS, Conventions, Marginal, Method, Smooth, Variance, VarianceErrors
from glmgen.storage.values import decode, encode, expect


def method_record(method: Method) -> dict[str, Any]:
    record = {"name": method.name, "conventions": method.conventions.value, "has_prior": method.has_prior}
    record["edf"] = encode(method.edf)
    if not isinstance(method, Marginal):
        return record
    errors = method.variance_errors
    return record | {
        "count": encode(method.count),
        "temperature": method.temperature,
        "is_restricted": method.is_restricted,
        "points": method.points,
        "fixed_covariance": None if method.fixed_covariance is None else encode(method.fixed_covariance.tolist()),
        "smooths": encode(
            [[*smooth[:3], list(smooth.test), smooth.df_resid, list(smooth.sp)] for smooth in method.smooths]
        ),
        "variances": encode([[*variance[:6], list(variance.correlations)] for variance in method.variances]),
        "variance_errors": errors and encode([[each.tolist() for each in errors.changes], errors.coupling.tolist()]),
    }


def read_method(record: dict[str, Any], size: int) -> Method:
    """`size` is the number of columns."""
    kind, edf = METHODS[record["name"]], decode(record["edf"])
    shared: dict[str, Any] = {
        "conventions": Conventions(record["conventions"]),
        "has_prior": expect(record["has_prior"], bool),
        "edf": None if edf is None else float(edf),
    }
    if kind is not Marginal:
        return kind(**shared)
    errors = None
    if record["variance_errors"] is not None:
        changes, coupling = decode(record["variance_errors"])
        errors = VarianceErrors([np.array(each, float) for each in changes], np.array(coupling, float))
    fixed = record.get("fixed_covariance")
    return Marginal(
        **shared,
        count=float(decode(record["count"])),
        temperature=float(record["temperature"]),
        smooths=tuple(_smooth(size, *fields) for fields in decode(record["smooths"])),
        variances=tuple(_variance(*fields) for fields in decode(record["variances"])),
        variance_errors=errors,
        is_restricted=expect(record.get("is_restricted", False), bool),
        points=expect(record.get("points", 1), int),
        fixed_covariance=None if fixed is None else np.array(decode(fixed), float),
    )


def _smooth(size: int, name: Any, first: Any, edf: Any, test: Any, df_resid: Any = np.inf, sp: Any = ()) -> Smooth:
    df, statistic, p = map(float, test)
    return Smooth(str(name), range(size)[first], float(edf), (df, statistic, p), float(df_resid), tuple(map(float, sp)))


def _variance(parameter: Any, group: Any, term: Any, sd: Any, lower: Any, upper: Any, correlations: Any) -> Variance:
    figures = float(sd), float(lower), float(upper)
    return Variance(str(parameter), str(group), str(term), *figures, tuple(map(float, correlations)))
