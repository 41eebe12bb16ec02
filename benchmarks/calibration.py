"""How often 95% intervals miss the truth, and 5% tests reject it, for every kind of fit and every question.

Each question gives the share of its intervals or tests that were wrong on one data set, which should average 5%. One
that a fit refuses, or warns of, has no rate.
"""

import sys
import warnings
from collections import defaultdict
from functools import cached_property

import numpy as np
import pandas as pd

import glmgen as gg
from benchmarks.kinds import FIXED, KINDS, SLOPE, covariates

LEVEL, RUNS = 0.05, 400
QUESTIONS = {}


class NotAsked(Exception):
    """The question has no true answer for this kind of fit."""


class Trial:
    """One data set, its fit, and some new rows of the same groups."""

    def __init__(self, kind, seed):
        self.kind, self.random = kind, np.random.default_rng([seed, *kind.name.encode()])
        self.data, self.effects = kind.data(self.random)
        self.fit = kind.fit(self.data)
        self.new = covariates(len(self.effects), 1, self.random)
        self.law = kind.law(kind.predictor(self.new, self.effects), self.new)

    @cached_property
    def slope_name(self):
        return self.fit.names[0][0], "x"

    def true_values(self, rows, effects=None):
        return self.kind.target(self.kind.law(self.kind.predictor(rows, effects), rows))

    def averaged(self, rows):
        """Over all the groups that could be drawn, by Gauss and Hermite's rule in the sum of each row's effects."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(12)
        sd = np.hypot(self.kind.group_sd, self.kind.slope_sd * rows.x.to_numpy())
        values = [self.true_values(rows, np.c_[node * sd, 0 * sd]) for node in nodes]
        return weights @ values / weights.sum()

    def needs(self, condition):
        if not condition:
            raise NotAsked

    @property
    def has_random_effects(self):
        return bool(self.fit.random_effects)

    @property
    def is_continuous(self):
        return not self.fit.family.support.discrete and self.kind.has_units


def question(function):
    QUESTIONS[function.__name__.replace("_", " ")] = function
    return function


def missed(table, truth):
    if table[["lower", "upper"]].isna().any(axis=None):
        raise NotAsked
    return np.mean((table.lower.to_numpy() > truth) | (table.upper.to_numpy() < truth))


def rejected(p):
    return np.mean(np.asarray(p) < LEVEL)


@question
def coefficient(trial):
    return missed(trial.fit.table().loc[[trial.slope_name]], SLOPE)


@question
def sandwich(trial):
    return missed(trial.fit.table("HC3").loc[[trial.slope_name]], SLOPE)


@question
def clusters(trial):
    return missed(trial.fit.table("HC1-t", cluster="g").loc[[trial.slope_name]], SLOPE)


@question
def profile(trial):
    trial.needs(not trial.kind.has_curve)
    small = trial.kind.fit(trial.data, ["x"])
    limits = small.conf_int(method="profile")[small.names.index(trial.slope_name)]
    return missed(pd.DataFrame([limits], columns=["lower", "upper"]), SLOPE)


@question
def derived_quantity(trial):
    return missed(trial.fit.estimate("exp(x + z)"), np.exp(SLOPE))


@question
def joint_test(trial):
    return rejected(trial.fit.test(f"x = {SLOPE}, z = 0").p_f)


@question
def anova(trial):
    return rejected(trial.fit.anova().p[["z", "f"]])


@question
def likelihood_ratio(trial):
    return rejected(trial.fit.lr_test(trial.kind.fit(trial.data, ["x"])).p)


@question
def null_smooth(trial):
    trial.needs(trial.kind.has_curve)
    return rejected(trial.kind.fit(trial.data, ["x", "s(z, k=8)"]).smooths.p["s(z, k=8)"])


@question
def null_smooth_in_clusters(trial):
    """The variable is the same within a group, and so is some noise that the model lacks."""
    trial.needs(trial.kind.has_curve)
    data, groups = trial.data, len(trial.effects)
    noise = np.c_[trial.random.normal(0, 0.4, groups), np.zeros(groups)]
    data = trial.kind.with_responses(data.assign(z=trial.random.random(groups)[data.g]), noise[data.g], trial.random)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*clusters are few")  # To leave these out would flatter the rate.
        return rejected(trial.kind.fit(data, ["x", "s(z, k=5)"]).anova(cov="HC1-t", cluster="g").p["s(z, k=5)"])


@question
def mean(trial):
    return missed(trial.fit.predict(trial.new, interval="confidence"), trial.kind.target(trial.law))


@question
def mean_of_new_groups(trial):
    trial.needs(trial.has_random_effects)
    return missed(trial.fit.predict(trial.new, interval="confidence", random="average"), trial.averaged(trial.new))


@question
def quantile(trial):
    trial.needs(trial.is_continuous)
    return missed(trial.fit.quantile(0.8, trial.new, interval="confidence"), trial.law.ppf(0.8))


@question
def survival(trial):
    trial.needs(trial.is_continuous)
    return missed(trial.fit.survival(1.0, trial.new, interval="confidence"), trial.law.sf(1.0))


@question
def new_response(trial):
    trial.needs(trial.is_continuous)
    values = trial.kind.with_responses(trial.new, trial.effects, trial.random).value.to_numpy()
    return missed(trial.fit.predict(trial.new, interval="prediction"), values)


@question
def new_group(trial):
    """A count's randomised cdf is uniform, though its interval covers more than its level."""
    trial.needs(trial.has_random_effects)
    new = trial.kind.with_responses(trial.new, trial.kind.effects(len(trial.new), trial.random), trial.random)
    new["g"] += len(trial.effects)
    if trial.is_continuous:
        return missed(trial.fit.predict(new, interval="prediction"), new.value.to_numpy())
    below, above = trial.fit.cdf(new.value - 1, new), trial.fit.cdf(new.value, new)
    return np.mean(np.abs(below + trial.random.random(len(new)) * (above - below) - 0.5) > (1 - LEVEL) / 2)


@question
def marginal_effect(trial):
    above, below = (trial.data.assign(x=trial.data.x + step) for step in (1e-4, -1e-4))
    if trial.has_random_effects:
        change = trial.averaged(above) - trial.averaged(below)
    else:
        change = trial.true_values(above, trial.effects[above.g]) - trial.true_values(below, trial.effects[below.g])
    return missed(trial.fit.marginal_effects("x", kind="mean"), change.mean() / 2e-4)


@question
def marginal_mean(trial):
    trial.needs("absorb" not in trial.kind.options)
    typical = trial.data[["x", "w", "exposure"]].mean().to_frame().T
    return missed(trial.fit.marginal_means("f"), trial.true_values(typical)[0])


@question
def any_pair(trial):
    return rejected(trial.fit.marginal_means("f", "link", "pairwise").p.min())


@question
def group_sd(trial):
    trial.needs(trial.has_random_effects)
    table = trial.fit.variance_components
    return missed(table, np.array([trial.kind.group_sd, trial.kind.slope_sd])[: len(table)])


@question
def group_sd_by_profile(trial):
    trial.needs(trial.has_random_effects)
    table = trial.fit.variance_intervals()
    return missed(table, np.array([trial.kind.group_sd, trial.kind.slope_sd, 0.0])[: len(table)])


@question
def ratio_of_means(trial):
    trial.needs(trial.fit.family.support.discrete)
    return float(missed(trial.fit.marginal_means("f", "mean", "reference", ratio=True), 1.0) > 0)


@question
def share_of_a_term(trial):
    table = trial.fit.predict(trial.new, "terms", interval="confidence")["z"]
    return missed(table, 0.0)


@question
def quantile_residuals(trial):
    return np.mean(np.abs(trial.fit.residuals("quantile", seed=trial.random)) > 1.959964)


def outcomes(kind, runs):
    """For each question that was answered, its share of misses on each data set."""
    found = defaultdict(list)
    for seed in range(runs):
        with warnings.catch_warnings():
            warnings.simplefilter("error", gg.GlmgenWarning)
            try:
                trial = Trial(kind, seed)
            except gg.GlmgenWarning:
                continue
            for name, ask in QUESTIONS.items():
                try:
                    share = ask(trial)
                except (NotAsked, gg.DataError, gg.GlmgenWarning):
                    continue
                found[name].append(share)
    return found


def run(runs=RUNS, kinds=KINDS):
    rates = {kind.name: {name: 100 * np.mean(own) for name, own in outcomes(kind, runs).items()} for kind in kinds}
    table = pd.DataFrame(rates, list(QUESTIONS)).dropna(axis=1, how="all").T
    print(f"Per cent of misses in {runs} data sets of {len(FIXED)} terms, 400 rows and 40 groups\n")
    print(f"| fit | {' | '.join(table.columns)} |\n|{'---|' * (1 + table.shape[1])}")
    for name, row in table.iterrows():
        print(f"| {name} | {' | '.join('' if np.isnan(rate) else f'{rate:.1f}' for rate in row)} |")
    worst = table.stack().idxmax()
    print(f"\nThe highest is {table.loc[worst]:.1f}%: {worst[1]}, for {worst[0]}.")


if __name__ == "__main__":
    run(int(sys.argv[1]) if sys.argv[1:] else RUNS, [kind for kind in KINDS if kind.name in sys.argv[2:]] or KINDS)
