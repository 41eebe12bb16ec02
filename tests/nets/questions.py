"""Every question that a fit can be asked, each with an answer that no identity changes.

An answer is a flat array. A public name of Fit that has no entry here is asked with no arguments, and must then keep
every identity as it stands. So a new question is in the net without a new test.
"""

import inspect
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

import glmgen as gg

QUESTIONS = {}
# These are not numbers about the model. Some make the other forms, and the rest have tests of their own.
NOT_QUESTIONS = {"family", "names", "classes", "trace", "plan", "design", "save", "update", "without_rows", "n_dropped"}


@dataclass
class Case:
    """A fit in one form, with what its questions need.

    Attributes:
        refit: From some fixed terms, to the fit with those in the same form.
        ids: Of the fitted rows, or -1 for one that is no observation.
        unit: What the response was multiplied by.
        z_unit: What z was.
    """

    fit: gg.Fit
    refit: object
    new: pd.DataFrame
    ids: np.ndarray
    unit: float = 1.0
    z_unit: float = 1.0

    @property
    def slope(self):
        """The place of x's first coefficient."""
        return [term for _, term in self.fit.names].index("x")

    @property
    def value(self):
        return 0.5 if "trials" in self.new and self.fit.family.name == "binomial" else self.unit

    def by_row(self, values):
        frame = pd.DataFrame(np.asarray(values)).groupby(self.ids).mean()
        return frame.drop(-1, errors="ignore")


def question(*covers, has_units=True, tolerance=None):
    """`covers` are the names of Fit that it asks. One that is drawn at random has a `tolerance` of its own."""

    def register(function):
        function.covers, function.has_units, function.tolerance = covers, has_units, tolerance
        QUESTIONS[function.__name__.replace("_", " ")] = function
        return function

    return register


@question("coef", "coefficients")
def coefficients(case):
    return case.fit.coef[case.slope], case.fit.coefficients["x"]


@question("stderr", "table", "conf_int", "cov", "covariance")
def errors(case):
    fit, k = case.fit, case.slope
    variances = fit.cov()[k, k], fit.covariance().x["x"]
    return fit.stderr[k], *variances, *fit.table().iloc[k], *fit.conf_int(0.8)[k], *fit.table(exponentiate=True).iloc[k]


@question(has_units=False)
def p_values(case):
    return case.fit.table().p.iloc[case.slope]


@question("with_cov", has_units=False)
def sandwiches(case):
    kinds = [case.fit.with_cov("HC1").table(), case.fit.table("HC3")]
    return [table.iloc[case.slope, 2] for table in kinds]


@question(has_units=False)
def clustered_errors(case):
    return case.fit.table("HC1-t", cluster="g").iloc[case.slope, 2:4]


@question()
def clustered_predictions(case):
    return case.fit.predict(case.new, stderr=True, cluster="g")


@question()
def profile_limits(case):
    return case.fit.estimate("x", "profile")


@question("loglik", "aic", "bic")
def criteria(case):
    """REML integrates over z's coefficient, so its likelihood has that coefficient's units."""
    shift = np.log(case.z_unit) if "REML" in case.fit.summary().title else 0.0
    return case.fit.loglik + shift, case.fit.aic - 2 * shift, case.fit.bic - 2 * shift


@question("deviance", "null_deviance", "dispersion")
def deviances(case):
    return [
        0.0 if value is None else value for value in (case.fit.deviance, case.fit.null_deviance, case.fit.dispersion)
    ]


@question("status", "is_global", has_units=False)
def status(case):
    return case.fit.status == "converged"


@question("summary")
def summary(case):
    line = next(line for line in str(case.fit.summary()).splitlines() if line.startswith("x "))
    return [float(number) for number in re.findall(r"-?[\d.]+(?:e-?\d+)?", line)[:2]]


@question("anova", has_units=False)
def anova(case):
    return case.fit.anova().loc[["x", "z", "f"]]


@question(has_units=False)
def wald_anova(case):
    table = case.fit.anova(test="wald")
    return table[~table.index.str.contains("block|poly|scale")]


@question("test", has_units=False)
def joint_test(case):
    return case.fit.test("x = 0, z = 0")[:3]


@question("lr_test", has_units=False)
def likelihood_ratio(case):
    return case.fit.lr_test(case.refit(["x", "f"]))


@question(has_units=False)
def compare(case):
    return gg.compare(case.fit, case.refit(["x", "f"])).aic.diff().iloc[1]


@question("estimate")
def derived_quantities(case):
    return case.fit.estimate("x^3 + x")


@question("marginal_effects")
def marginal_effects(case):
    return np.sort(case.fit.marginal_effects("x").to_numpy(), axis=0)


@question()
def effects_on_new_rows(case):
    return np.sort(case.fit.marginal_effects("x", case.new).to_numpy(), axis=0)


@question("marginal_means")
def marginal_means(case):
    return case.fit.marginal_means("f").sort_index().drop(columns="p")


@question(has_units=False)
def contrasts(case):
    return np.sort(case.fit.marginal_means("f", "link", "pairwise").p)


@question(has_units=False)
def ratios_within_levels(case):
    is_ratio = next(iter(case.fit.family.links.values())).name in ("log", "logit")
    step = 1 if is_ratio else 1 / case.unit
    table = case.fit.marginal_means("x", "link", "reference", within="f", ratio=is_ratio, at={"x": [0, step]})
    return table.sort_index()


@question()
def shares_of_terms(case):
    return [table["x"] for table in case.fit.predict(case.new, "terms", stderr=True)]


@question("variance_intervals")
def profiles_of_variances(case):
    return case.fit.variance_intervals().filter(like="sd(", axis=0)


@question("smoothness", tolerance=0.02)
def smoothness(case):
    return np.log(case.fit.smoothness)


@question("predict")
def predictions(case):
    return np.c_[case.fit.predict(case.new), case.fit.predict(case.new, "link")]


@question()
def fitted_values(case):
    return case.by_row(case.fit.predict())


@question()
def confidence_intervals(case):
    return case.fit.predict(case.new, interval="confidence")


@question()
def prediction_intervals(case):
    return case.fit.predict(case.new, interval="prediction")


@question()
def variances(case):
    return case.fit.predict(case.new, "variance")


@question()
def typical_groups(case):
    return case.fit.predict(case.new, random=False, stderr=True)


@question()
def new_groups(case):
    return case.fit.predict(case.new, random="average", interval="confidence")


@question("density")
def densities(case):
    return case.fit.density(case.value, case.new)


@question("hazard")
def hazards(case):
    return case.fit.hazard(case.value, case.new)


@question("cdf", "survival", has_units=False)
def tails(case):
    return *case.fit.cdf(case.value, case.new), *case.fit.survival(case.value, case.new, random="average")


@question(has_units=False)
def errors_of_tails(case):
    return case.fit.cdf(case.value, case.new, interval="confidence")


@question("quantile", has_units=False)
def quantiles(case):
    return case.fit.quantile([0.2, 0.9], case.new) / case.unit


@question("simulate", has_units=False)
def draws(case):
    return case.fit.simulate(case.new, draws=3, seed=0, random="average") / case.unit


@question("log_score")
def log_score(case):
    return case.fit.log_score(case.new)


@question("residuals")
def residuals(case):
    return case.by_row(np.c_[case.fit.residuals(), case.fit.residuals("response")])


@question()
def pearson_residuals(case):
    return case.by_row(case.fit.residuals("pearson"))


@question(has_units=False, tolerance=0.25)
def quantile_residuals(case):
    return case.fit.residuals("quantile")[case.ids >= 0].std()


@question("influence", has_units=False)
def influence(case):
    return case.by_row(case.fit.influence())


@question("smooths", has_units=False)
def smooths(case):
    return case.fit.smooths


@question("variance_components", "random_effects")
def random_effects(case):
    modes = [table.sort_index() for table in case.fit.random_effects.values()]
    return np.concatenate([case.fit.variance_components[["sd", "lower", "upper"]], *modes], axis=None)


@question("absorbed_effects")
def absorbed_effects(case):
    effects = case.fit.absorbed_effects.get("g", pd.Series([0.0])).sort_index()
    return effects - effects.iloc[0]


def _asked_plainly(name):
    def ask(case):
        answer = getattr(case.fit, name)
        return answer() if inspect.ismethod(answer) else answer

    ask.__name__ = name
    return ask


_covered = NOT_QUESTIONS.union(*(each.covers for each in QUESTIONS.values()))
for _name in dir(gg.Fit):
    if not _name.startswith("_") and _name not in _covered:
        question(_name, has_units=False)(_asked_plainly(_name))
