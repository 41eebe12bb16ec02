"""Every kind of fit, each with a true model to draw its data from. The nets of identities and of calibration use them.

All have the same terms: a slope of 0.4 in x, and no effect of z, of the factor f or of the block. Some add a curve in
w, or effects of the groups g.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp
from scipy import special, stats

import glmgen as gg

SLOPE, TRIALS, CENSORING_TIME = 0.4, 6, 3.0
# A quantile is not unique where its share of a level's rows is a whole number, as this one seldom is.
SHARE = 0.73
FIXED = ("x", "z", "f")


class Classes:
    """As much of a SciPy distribution as is needed here, for the classes 0, 1, … with a row of `shares` each."""

    def __init__(self, shares):
        self._shares = shares / shares.sum(axis=1, keepdims=True)

    def ppf(self, q):
        return (self._shares.cumsum(axis=1) < np.reshape(q, (-1, 1))).sum(axis=1)

    def mean(self):
        return self._shares @ np.arange(self._shares.shape[1])


def normal(u, rows):
    return stats.norm(u, 0.7)


def counts(u, rows):
    return stats.poisson(np.exp(u) * rows.exposure.to_numpy())


def overdispersed(u, rows):
    """With three times the variance of a Poisson."""
    return stats.nbinom(np.exp(u) / 2, 1 / 3)


def ordered(u, rows):
    return Classes(np.diff(special.expit(np.array([-np.inf, 0, 1.2, np.inf]) - u[:, None]), axis=1))


def with_quantile(u, rows):
    """u is the quantile."""
    return stats.logistic(u - 0.5 * special.logit(SHARE), 0.5)


def _pseudo_poisson():
    y, mu = sp.symbols("y mu")
    density = y * sp.log(mu) - mu
    return gg.Family("loss", log_density=density, response=y, support="nonnegative", links={mu: "log"}, working=True)


@dataclass(frozen=True)
class Kind:
    """
    Attributes:
        law: From the true predictors and the rows, to the response's distribution.
        more: The terms beside FIXED.
        target: What `predict` estimates, from that distribution.
        has_units: Whether the response may be multiplied by any number.
    """

    name: str
    family: Any
    law: Callable
    more: tuple[str, ...] = ()
    options: dict = field(default_factory=dict)
    call: Callable = gg.fit
    response: str = "y"
    group_sd: float = 0.0
    slope_sd: float = 0.0
    has_units: bool = False
    target: Callable = lambda law: law.mean()
    lasso: float | None = None
    prior_sd: float | None = None

    @property
    def has_curve(self):
        return any(term.startswith("s(w") for term in self.more)

    def predictor(self, rows, effects=None):
        """`effects` has an intercept and a slope for each row."""
        u = 0.5 + SLOPE * rows.x.to_numpy() + self.has_curve * 0.6 * np.sin(2 * np.pi * rows.w.to_numpy())
        return u if effects is None else u + effects[:, 0] + effects[:, 1] * rows.x.to_numpy()

    def effects(self, count, random):
        return random.normal(size=(count, 2)) * [self.group_sd, self.slope_sd]

    def with_responses(self, rows, effects, random):
        law = self.law(self.predictor(rows, effects), rows)
        value = law.ppf(random.uniform(size=len(rows)))
        rows = rows.assign(value=value, y=value, time=np.minimum(value, CENSORING_TIME), share=value / TRIALS)
        return rows.assign(event=1 * (value < CENSORING_TIME), trials=TRIALS)

    def data(self, random, groups=40, size=10):
        """With each group's true effects."""
        rows, effects = covariates(groups, size, random), self.effects(groups, random)
        return self.with_responses(rows, effects[rows.g], random), effects

    def fit(self, data, fixed=FIXED, **options):
        formula = f"{self.response} ~ {' + '.join([*fixed, *self.more])}"
        options = {"family": self.family, "formula": formula, "data": data, **self.options, **options}
        if self.lasso is not None:
            # A lasso on a factor's levels would depend on which is first.
            weights = {term: 0 for term in fixed if term not in ("x", "z")}
            options["penalty"] = gg.ElasticNet(self.lasso, weights=weights)
        if self.prior_sd is not None:
            terms = [term for _, term in self.call(**options).names]
            options["prior"] = gg.NormalPrior(0, np.where(np.array(terms) == "x", self.prior_sd, np.inf))
        return self.call(**options)


def covariates(groups, size, random):
    count = groups * size
    rows = pd.DataFrame({"x": random.normal(size=count), "z": random.random(count), "w": random.random(count)})
    rows["f"], rows["block"] = random.choice(list("abc"), count), random.integers(4, size=count)
    rows["g"], rows["exposure"] = np.arange(groups).repeat(size), random.uniform(1, 3, count)
    return rows.assign(id=np.arange(count))


OFFSET, CURVE = "offset(log(exposure))", "s(w, k=8)"
QUANTILE = {"family": gg.families.asymmetric_laplace(SHARE), "law": with_quantile, "target": lambda law: law.ppf(SHARE)}

KINDS = [
    Kind("counts", "poisson", counts, (OFFSET,)),
    Kind(
        "two slots", "gaussian", lambda u, rows: stats.norm(u, np.exp(rows.w.to_numpy() - 0.5)),
        options={"formulas": "~ scale(w)"}, has_units=True,
    ),
    Kind(
        "censored", gg.censored("weibull"), lambda u, rows: stats.weibull_min(1.5, scale=np.exp(u)), response="time",
        options={"known": {"event": "event"}}, has_units=True,
    ),
    Kind("ordinal", "ordinal", ordered),
    Kind("multinomial", "multinomial", lambda u, rows: Classes(np.exp(np.c_[0 * u, u, 0.5 - u]))),
    Kind("linear glm", "gaussian", normal, ("poly(w, 2)",), call=gg.glm, has_units=True),
    Kind(
        "binomial glm", "binomial", lambda u, rows: stats.binom(TRIALS, special.expit(u)), call=gg.glm,
        response="share", options={"weights": "trials"}, target=lambda law: law.mean() / TRIALS,
    ),
    Kind("quasi glm", "quasipoisson", overdispersed, call=gg.glm),
    Kind("posterior mode", "poisson", counts, (OFFSET,), prior_sd=1.0),
    Kind("Jeffreys", "bernoulli", lambda u, rows: stats.bernoulli(special.expit(u)), options={"penalty": "jeffreys"}),
    Kind("lasso", "gaussian", normal, lasso=0.02),
    Kind("multinomial lasso", "multinomial", lambda u, rows: Classes(np.exp(np.c_[0 * u, u, 0.5 - u])), lasso=0.01),
    Kind("absorbed", "poisson", counts, (OFFSET,), options={"absorb": "g"}, group_sd=0.3),
    Kind("smooth", "gaussian", normal, (CURVE,), has_units=True),
    Kind("smooth counts", "poisson", counts, (CURVE, OFFSET)),
    Kind("random intercepts", "poisson", counts, (OFFSET, "(1 | g)"), group_sd=0.5),
    Kind("random slopes", "gaussian", normal, ("(x | g)",), group_sd=1.0, slope_sd=0.5, has_units=True),
    Kind("smooth and random", "gaussian", normal, (CURVE, "(1 | g)"), group_sd=1.0, has_units=True),
    Kind("REML", "gaussian", normal, ("(1 | g)",), options={"reml": True}, group_sd=1.0, has_units=True),
    Kind(
        "quadrature", "bernoulli", lambda u, rows: stats.bernoulli(special.expit(u)), ("(1 | g)",),
        options={"quadrature": 15}, group_sd=1.5,
    ),
    Kind("quasi smooth", "quasipoisson", overdispersed, (CURVE, "ti(w, exposure, k=3, sp=1)"), call=gg.glm),
    Kind("working", _pseudo_poisson(), overdispersed),
    Kind("quantile", **QUANTILE, has_units=True),
    Kind("quantile lasso", **QUANTILE, lasso=0.01),
    Kind("quantile smooth", **QUANTILE, more=(CURVE,), has_units=True),
    Kind("quantile random", **QUANTILE, more=("(1 | g)",), group_sd=1.0, has_units=True),
]  # fmt: skip
