import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm
import statsmodels.formula.api as smf
import sympy as sp
from numpy.testing import assert_allclose
from samples import mixed

import glmgen as gg

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
PEERS = [
    ("gaussian", None, "real", sm.families.Gaussian()),
    ("gamma", None, "positive", sm.families.Gamma()),
    ("poisson", None, "count", sm.families.Poisson()),
    ("quasipoisson", None, "positive", sm.families.Poisson()),
    ("binomial", "probit", "share", sm.families.Binomial(sm.families.links.Probit())),
    ("quasibinomial", "probit", "share", sm.families.Binomial(sm.families.links.Probit())),
]


@pytest.mark.parametrize(("family", "link", "response", "peer_family"), PEERS)
def test_agrees_with_statsmodels(family, link, response, peer_family):
    data = mixed().assign(shift=lambda d: 0.05 * d.z)
    fit = gg.glm(f"{response} ~ x + g", data, family=family, link=link, weights="w", offset="shift")

    def peer_fit(terms):
        model = smf.glm(f"{response} ~ {terms}", data, family=peer_family, var_weights=data.w, offset=data["shift"])
        return model.fit(tol=1e-13)

    peer = peer_fit("x + g")
    is_fixed = family in ("poisson", "binomial")
    dispersion = 1 if is_fixed else peer.pearson_chi2 / peer.df_resid
    order = [0, 3, 1, 2]
    assert_allclose(fit.coef, peer.params.iloc[order], rtol=1e-6)
    assert_allclose(fit.stderr, peer.bse.iloc[order] * np.sqrt(dispersion / peer.scale), rtol=1e-6)
    assert_allclose(
        [fit.dispersion, fit.deviance, fit.null_deviance], [dispersion, peer.deviance, peer_fit("1").deviance]
    )
    assert_allclose(fit.predict(data), peer.fittedvalues, rtol=1e-6)
    assert_allclose(fit.predict(), peer.fittedvalues, rtol=1e-6)
    for kind in ("response", "pearson", "deviance"):
        assert_allclose(fit.residuals(kind), getattr(peer, f"resid_{kind}"), atol=1e-6, err_msg=kind)
    assert ("z" if is_fixed else "t") in fit.table()
    assert np.isnan(fit.aic) == family.startswith("quasi")


def test_the_gaussian_is_weighted_least_squares():
    data = mixed()
    fit, peer = gg.glm("real ~ x", data, weights="w"), smf.wls("real ~ x", data, weights=data.w)
    assert_allclose(fit.table().p, peer.fit().pvalues, rtol=1e-6)
    assert_allclose(fit.conf_int(0.9), peer.fit().conf_int(0.1))
    assert_allclose([fit.loglik, fit.aic], [peer.fit().llf, peer.fit().aic + 2])
    assert_allclose(fit.cov("HC1"), peer.fit(cov_type="HC1").cov_params())
    assert_allclose(fit.cov("HC1", cluster="firm"), peer.fit("pinv", "cluster", {"groups": data.firm}).cov_params())
    assert_allclose(fit.residuals("quantile"), peer.fit().resid_pearson, atol=1e-8)


def test_a_row_of_weight_zero_is_no_observation():
    data = mixed().assign(w=lambda d: d.w - 1)
    fit, rest = (gg.glm("real ~ x", rows, weights="w") for rows in (data, data[data.w > 0]))
    assert_allclose([fit.nobs, fit.aic, *fit.stderr], [rest.nobs, rest.aic, *rest.stderr])


def test_both_kinds_of_weight_together():
    data = mixed()
    fit = gg.glm("real ~ x", data, weights="z", freq_weights="w")
    repeated = gg.glm("real ~ x", data.loc[data.index.repeat(data.w)], weights="z")
    assert_allclose([fit.aic, *fit.stderr], [repeated.aic, *repeated.stderr])
    assert_allclose(fit.cov("HC0"), repeated.cov("HC0"))


def test_the_gammas_likelihood_is_at_the_mean_deviance():
    data = mixed()
    fit = gg.glm("positive ~ x", data, family="gamma", weights="w")
    phi = fit.deviance / data.w.sum()
    assert fit.loglik == pytest.approx(
        data.w @ scipy.stats.gamma.logpdf(data.positive, 1 / phi, scale=fit.predict() * phi)
    )


def test_a_log_link_allows_negative_responses():
    data = mixed()
    fit = gg.glm("real ~ x", data, link="log")
    assert fit.deviance == pytest.approx(((data.real - fit.predict()) ** 2).sum())


def test_exact_and_saturated_fits():
    fit = gg.glm("y ~ x", {"x": [0, 1, 2, 3], "y": [1, 3, 5, 7]})
    assert_allclose([*fit.coef, *fit.stderr, fit.deviance], [1, 2, 0, 0, 0], atol=1e-10)
    assert np.isnan(gg.glm("y ~ x", {"x": [0, 1], "y": [1, 3]}).stderr).all()


def test_any_declared_exponential_family():
    data = mixed()
    fit = gg.glm("count ~ x", data, family=gg.families.geometric())
    peer = smf.glm("count ~ x", data, family=sm.families.NegativeBinomial(alpha=1)).fit(tol=1e-12)
    assert_allclose([*-fit.coef, *fit.stderr, fit.deviance], [*peer.params, *peer.bse, peer.deviance], rtol=1e-6)
    with pytest.raises(gg.DataError, match="exponential family"):
        gg.glm("count ~ x", data, family="negative_binomial")


def test_binomial_counts_are_refused_with_advice():
    with pytest.raises(gg.DataError, match="weights="):
        gg.glm("count ~ x", mixed(), family="binomial")


def test_tweedie_with_a_fixed_power_with_and_without_its_constants():
    random, (y, mu) = np.random.default_rng(0), sp.symbols("y mu")
    x = random.normal(size=300)
    data = {"x": x, "y": random.gamma(random.poisson(np.exp(0.2 * x)), np.exp(0.2 * x))}
    peer = sm.GLM(data["y"], sm.add_constant(x), sm.families.Tweedie(var_power=1.5)).fit(tol=1e-13)
    bare = gg.Family(
        "bare", log_density=-2 * y / sp.sqrt(mu) - 2 * sp.sqrt(mu), response=y, support="nonnegative", links={mu: "log"}
    )
    for options in ({"family": gg.families.tweedie(power=1.5)}, {"family": bare, "dispersion": "estimate"}):
        fit = gg.glm("y ~ x", data, **options)
        found = [*fit.coef, *fit.stderr, fit.dispersion, fit.deviance, fit.null_deviance]
        assert_allclose(found, [*peer.params, *peer.bse, peer.scale, peer.deviance, peer.null_deviance], rtol=1e-6)
        assert "Dispersion" in str(fit.summary())
    assert "Deviance" in str(gg.glm("y ~ x", data, family=bare).summary())
