"""Bring a record of format version 2 up to date. It had a `kind` and a `penalty` where there is now a `method`."""

import math
from typing import Any

from glmgen.expander.objectives import Sum
from glmgen.storage.values import decode, encode

Record = dict[str, Any]

# Each kind's method, and its conventions.
_KINDS = {
    "maximum likelihood": ("likelihood", "likelihood"),
    "posterior mode": ("posterior mode", "likelihood"),
    "classical": ("classical", "no dispersion"),
    "classical with a dispersion": ("classical", "Pearson's dispersion"),
    "quasi": ("classical", "quasi"),
}
_STALE_TESTS = "The smooths' tests are withheld, since they were saved without this covariance. Fit it again."


def upgraded(record: Record) -> Record:
    name, conventions = _KINDS[record["kind"]]
    method: Record = {"name": name, "conventions": conventions, "has_prior": name == "posterior mode", "edf": None}
    record = record | {"method": method}
    if record.get("penalty") is None:
        return record
    name, edf, count, smooths, variances = decode(record["penalty"])
    method |= {"name": name, "edf": encode(edf)}
    if name != "marginal":
        return record
    if smooths and record.get("covariance_kind") not in (None, "observed", "expected"):
        smooths = [(*smooth[:3], (smooth[3][0], math.nan, math.nan)) for smooth in smooths]
        record["remarks"] = [*record["remarks"], _STALE_TESTS]
    method |= {"count": encode(count), "temperature": 1.0, "variance_errors": None}
    method |= {"smooths": encode(smooths), "variances": encode(variances)}
    if rows := record.get("training"):  # The two penalties were the last terms of the prior.
        *others, smooth, random = rows["prior"].terms
        precisions = {
            "smooth_precision": -smooth.sparse_hessian(None),
            "random_precision": -random.sparse_hessian(None),
        }
        record["training"] = rows | precisions | {"prior": Sum(others) if others else None}
    return record
