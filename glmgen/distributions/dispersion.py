"""An exponential family's dispersion, a(φ), to and from the predictor of its second slot."""

from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from glmgen.arrays import Array
from glmgen.distributions.distribution import distribution
from glmgen.errors import DataError
from glmgen.model.exponential import exponential_form, split_by
from glmgen.model.family import Family, problem_of


class Dispersion:
    def __init__(self, family: Family, expression: sp.Expr) -> None:
        self._family, parameter = family, family.parameters[1]
        u, value = sp.Dummy("u"), sp.Dummy("value", positive=True)
        self._at = sp.lambdify(u, expression.subs(parameter, family.links[parameter].inverse(u)), ["scipy", "numpy"])
        self._inverses = [sp.lambdify(value, root) for root in sp.solve(expression - value, parameter)]

    def at(self, u: float) -> float:
        return float(self._at(np.float64(u)))

    def divided(self, u: Array, precision: Array) -> Array:
        """The predictors at which the dispersion is that of `u` over each precision."""
        return self.predictor(self._at(u) / precision)

    def predictor(self, dispersion: Any) -> Array:
        values = np.atleast_1d(np.asarray(dispersion, float))
        for inverse in self._inverses:
            with np.errstate(all="ignore"):
                u = distribution(self._family).predictors(np.stack([values, inverse(values)], axis=1))[:, 1]
            if np.isfinite(u).all():
                return u
        raise DataError(f"the link of {self._family.parameters[1]} cannot give the dispersion {values.min():.6g}")


def with_precision(family: Family, u: Array, precision: Array | None) -> Array:
    """The predictors of rows whose dispersion is divided by their weights. A row of weight 0 counts as one of 1."""
    if precision is None or np.all(precision == 1):
        return u
    if (dispersion := dispersion_of(family)) is None:
        raise DataError(f"with weights=, the family {family.name!r} gives no distribution for a row")
    return np.c_[u[:, 0], dispersion.divided(u[:, 1], np.where(precision > 0, precision, 1.0))]


@lru_cache(maxsize=256)
def dispersion_of(family: Family) -> Dispersion | None:
    """None unless the family is exponential, with its mean in the first slot and a dispersion in the second."""
    form = exponential_form(family) if len(family.links) == 2 else None
    if form is None or form.dispersion_parameter != family.parameters[1]:
        return None
    return Dispersion(family, form.dispersion.subs(dict.fromkeys(family.known, 1)))


@lru_cache(maxsize=256)
def for_the_mean(family: Family) -> Family:
    """Less the factors that have no part in a fit at a fixed dispersion, such as the Tweedie's series."""
    if dispersion_of(family) is None or not problem_of(family).has_loops:
        return family
    own = split_by(family, family.parameters[0])[1]
    return family.replace(log_density=own if family.density is None else sp.expand_log(sp.log(own), force=True))
