"""Profile limits against SciPy's own optimisers, and the rows of a ratio test."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import mixed
from scipy import optimize, stats

import glmgen as gg

pytestmark = pytest.mark.filterwarnings(
    "ignore:(The maximum is on|Separation|Stalled):glmgen.errors.ConvergenceWarning"
)
DROP = stats.chi2.ppf(0.95, 1) / 2


def assert_limits(fit, loglik, starts):
    """At each finite limit the profile has dropped by the quantile; far toward an infinite one it has not."""

    def profile(index, value):
        def loss(others):
            return -np.nan_to_num(loglik(np.insert(others, index, value)), nan=-1e300)

        with np.errstate(all="ignore"):
            tried = [np.delete(start, index) for start in starts]
            return -min(optimize.minimize(loss, x, method="Nelder-Mead", tol=1e-8).fun for x in tried)

    for index, limits in enumerate(fit.conf_int(method="profile")):
        for limit in limits:
            drop = fit.loglik - profile(index, np.clip(limit, -12, 12) if np.isinf(limit) else limit)
            assert drop < DROP if np.isinf(limit) else drop == pytest.approx(DROP, abs=1e-3), (index, limits)


@pytest.mark.parametrize("seed", range(6))
def test_profiles_of_a_t_at_or_near_its_normal_limit(seed):
    y = np.random.default_rng(seed).normal(3, 20, 15)
    starts = [[np.median(y), np.log(y.std()), nu] for nu in (1, 10)]
    loglik = lambda b: stats.t.logpdf(y, np.exp(min(b[2], 18)), b[0], np.exp(b[1])).sum()  # noqa: E731
    assert_limits(gg.fit("student_t", "y ~ 1", {"y": y}), loglik, starts)


@pytest.mark.parametrize("seed", range(6))
def test_profiles_of_a_negative_binomial_at_or_near_its_poisson_limit(seed):
    y = np.random.default_rng(seed).poisson(4, 20)
    loglik = lambda b: stats.nbinom.logpmf(y, t := np.exp(min(b[1], 16)), t / (t + np.exp(b[0]))).sum()  # noqa: E731
    assert_limits(gg.fit("negative_binomial", "y ~ 1", {"y": y}), loglik, [[1, 1], [1, 10]])


@pytest.mark.parametrize("seed", range(4))
def test_profiles_along_the_ridge_of_a_lomax_that_is_nearly_exponential(seed):
    y = np.random.default_rng(seed).exponential(2, 40)
    loglik = lambda b: stats.lomax.logpdf(y, np.exp(b[1]), scale=np.exp(b[0])).sum()  # noqa: E731
    assert_limits(gg.fit("lomax", "y ~ 1", {"y": y}), loglik, [[1, 1], [12, 12]])


def test_profiles_under_separation():
    x, y = np.arange(8.0), np.arange(8) > 3
    loglik = lambda b: -np.logaddexp(0, np.where(y, -1, 1) * (b[0] + b[1] * x)).sum()  # noqa: E731
    assert_limits(gg.fit("bernoulli", "y ~ x", {"x": x, "y": y}), loglik, [[0, 1], [-40, 12]])


def test_a_limit_past_a_wall_is_the_wall():
    fit = gg.fit(gg.families.bernoulli("log"), "y ~ 0 + g", {"g": list("aaaabbbb"), "y": [1, 1, 1, 1, 0, 1, 0, 1]})
    assert_allclose(fit.conf_int(method="profile")[0], [-DROP / 4, 0], atol=1e-6)


def test_a_ratio_test_needs_the_same_rows_and_weights(tmp_path):
    data = mixed().assign(other=lambda d: d.w[::-1].to_numpy())
    large = gg.fit("bernoulli", "event ~ x + z", data, freq_weights="w")
    large.save(tmp_path / "model.json")
    for model in (large, gg.load(tmp_path / "model.json")):
        assert model.lr_test(gg.fit("bernoulli", "I(event > 0) ~ x", data, freq_weights="w")).df == 1
        with pytest.raises(gg.DataError, match="same observations"):
            model.lr_test(gg.fit("bernoulli", "event ~ x", data, freq_weights="other"))
    with pytest.raises(gg.DataError, match="same observations"):
        gg.glm("real ~ x + z", data, weights="w").lr_test(gg.glm("real ~ x", data))
    first, second = np.flatnonzero(data.event == 1)[:2]
    gappy = data.assign(x=data.x.mask(data.index == first), z=data.z.mask(data.index == second))
    with pytest.raises(gg.DataError, match="other rows"):
        gg.fit("bernoulli", "event ~ x", gappy).lr_test(gg.fit("bernoulli", "event ~ z + g", gappy))
    with pytest.warns(gg.GlmgenWarning, match="another order"):
        large.lr_test(gg.fit("bernoulli", "event ~ x", data[::-1], freq_weights="w"))
    for family in ("quasipoisson", "gamma"):
        one, other = (gg.glm(f"positive ~ {terms}", data, family=family, weights="z") for terms in ("x", "x + g"))
        assert one.lr_test(other).statistic == pytest.approx((one.deviance - other.deviance) / other.dispersion)


def test_a_profile_follows_a_wall():
    x, y = np.arange(1.0, 9), np.array([0, 0, 1, 3, 2, 5, 4, 7])
    fit = gg.glm("y ~ x", {"x": x, "y": y}, family="poisson", link="identity")
    low = fit.conf_int(method="profile")[0, 0]
    best = max(stats.poisson.logpmf(y, low + slope * x).sum() for slope in -low + np.linspace(0, 1, 1001))
    assert fit.loglik - best == pytest.approx(DROP, abs=1e-5)


def test_a_flat_ridge_has_no_end_where_its_parameter_overflows():
    fit = gg.fit_matrix("lomax", np.ones((30, 1)), np.random.default_rng(6).exponential(1, 30))
    assert (fit.conf_int(method="profile")[:, 1] == np.inf).all()


def test_a_ratio_of_a_censored_fit_to_another_is_refused():
    data = {"y": [1, 2, 3, 4, 5, 6, 7, 9.0], "x": [1, 3, 2, 5, 4, 7, 8, 6], "e": [1, 1, 0, 1, 1, 0, 1, 0]}
    with pytest.raises(gg.DataError, match="probability cannot be compared with a density"):
        gg.fit(gg.censored("weibull"), "y ~ x", data, known={"event": "e"}).lr_test(gg.fit("weibull", "y ~ 1", data))
