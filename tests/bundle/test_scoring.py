"""Raw rows through a bundle, against `predict` and against SciPy."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from bundles import Exported
from numpy.testing import assert_allclose
from samples import mixed
from scipy import stats

import glmgen as gg

NOT_FINITE, MISSING, UNSEEN, INESTIMABLE = 3, 7, 8, 9


def frame(n, seed):
    data, random = mixed(n, seed), np.random.default_rng(seed)
    data["when"] = pd.Timestamp("2019-11-01") + pd.to_timedelta(random.integers(0, 6e7, n), "s")
    data["local"], data["day"] = data.when.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris"), data.when.dt.date
    data["grade"] = pd.Categorical(random.choice(["low", "mid", "top"], n), ["low", "mid", "top"], ordered=True)
    data["gappy"], data["flag"] = data.z.mask(random.random(n) < 0.2), random.random(n) < 0.5
    data["id"], data["a b"], data["a_b"] = 2**60 + data.firm % 3, random.random(n), random.random(n)
    data["class"], data["*/ é@"] = random.random(n), random.choice(['"@\\', "é??/"], n)
    return data


DATA, NEW = frame(600, 0), frame(60, 1)


def assert_scores(model, fit, data, with_errors=True):
    status, *found = model.score(data)
    errors = model.score(data, "model_score_stderr")[1:] if with_errors else None
    assert status == 0
    for k, kind in enumerate(("link", "parameters", "mean")):
        assert_allclose(found[k].ravel(), np.ravel(fit.predict(data, kind)), rtol=1e-10, atol=1e-11)
        if with_errors:
            assert_allclose(errors[k].ravel(), np.ravel(fit.predict(data, kind, stderr=True)[1]), rtol=1e-8)


@pytest.mark.parametrize(
    "terms",
    [
        "scale(x) * g + poly(z, 3) + C(w, contr.sum):h + grade + C(id) + flag + `a b` + a_b + `class` + `*/ é@`"
        " + offset(log(exposure)) + I(g == 'a'):z + I(grade > 'low'):x + gappy.fillna(0) + gappy.isna()"
        " + C(firm % 4) + ifelse(x > 0, 'up', h) + I(x.clip(-1, 1).round(1) ^ 2) + I((x > 0) & ~flag)"
        " + I(firm.isin([1, 2, 7])) + digitize(z, [1.5, 2]) + I(g.map({'a': 1, 'b': 5, 'c': 2}) * exposure)",
        "ns(x, 4) + bs(z, df=5, extrapolation='extend'):h + cc(`a b`, df=4, constraints='center')"
        " + cr(a_b, df=3, constraints='center') + bs(`class`, df=3, degree=2, extrapolation='clip')"
        " + C(when.dt.month) + I((when - when.min()).dt.days) + local.dt.hour + when.dt.dayofweek + day.dt.day"
        " + I((day - day.max()).dt.days > -99) + C(g + h.str.upper()) - 1"
        " + I((local - local.min()).dt.total_seconds() % 7000) + I(local > '2020-06-01 12:00')",
        "s(x, by=g, k=5) + g + te(z, exposure, k=3) + s(`a b`, bs='cc', k=5, knots=[0, 0.5])",
    ],
    ids=["arithmetic", "splines and times", "smooths"],
)
@pytest.mark.filterwarnings("ignore::glmgen.GlmgenWarning")
def test_every_kind_of_term(terms, tmp_path):
    gg.fit("poisson", f"count ~ {terms}", DATA).save(tmp_path / "saved.json")
    fit = gg.load(tmp_path / "saved.json")
    new = NEW.assign(x=2 * NEW.x)
    new.loc[0, "local"] = pd.Timestamp("2020-06-01 12:30", tz="Europe/Paris")
    assert_scores(Exported(fit, tmp_path), fit, new)


def test_a_censored_declared_family_with_a_smooth_and_random_effects(tmp_path):
    y, scale = sp.symbols("y scale", positive=True)
    half_logistic = gg.Family(
        "half_logistic",
        density=2 * sp.exp(-y / scale) / (scale * (1 + sp.exp(-y / scale)) ** 2),
        cdf=2 / (1 + sp.exp(-y / scale)) - 1,
        response=y,
        support="positive",
        links={scale: "log"},
    )
    random = np.random.default_rng(0)
    times = stats.halflogistic.rvs(size=600, random_state=1) * np.exp(
        np.sin(DATA.x) + random.normal(size=20)[DATA.firm]
    )
    data = DATA.assign(time=times.clip(upper=5), seen=times < 5)
    fit = gg.fit(gg.censored(half_logistic), "time ~ s(x) + (1 | firm/h)", data, known={"event": "seen"})
    model, new = Exported(fit, tmp_path), NEW.assign(firm=NEW.firm + 5, h=NEW.h.replace("low", "new"))
    assert_scores(model, fit, new, with_errors=False)
    law = stats.halflogistic(scale=fit.predict(new, "parameters").scale)
    assert_allclose(model.score(new)[3], law.mean(), rtol=1e-11)
    is_seen = (new.firm < 20) & (new.h != "new")  # A new group's quantile would be an integral over its effects.
    assert_allclose(model.quantile(0.9, new)[1], np.where(is_seen, law.ppf(0.9), np.nan), rtol=1e-11)


def test_bad_rows_get_a_status_and_spoil_no_others(tmp_path):
    data = DATA[(DATA.g != "c") | (DATA.h != "low")].assign(count=DATA["count"] * (DATA.firm != 3))
    with pytest.warns(gg.GlmgenWarning):
        fit = gg.glm("count ~ log(z) + g * h", data, family="poisson", absorb="firm", offset="exposure")
    model, good = Exported(fit, tmp_path), data.iloc[:80]
    assert_allclose(model.score(good)[3], fit.predict(good), rtol=1e-10)
    assert (good.firm == 3).any()
    for change, expected in [
        ({"z": np.nan}, MISSING),
        ({"g": None}, MISSING),
        ({"exposure": np.nan}, MISSING),
        ({"g": "d"}, UNSEEN),
        ({"firm": 20}, UNSEEN),
        ({"z": -1.0}, NOT_FINITE),
        ({"g": "c", "h": "low"}, INESTIMABLE),
    ]:
        status, *_, mean = model.score(pd.concat([good.iloc[:1].assign(**change), good.iloc[1:2]]))
        assert status == expected and np.isnan(mean[0]) and mean[1] == pytest.approx(fit.predict(good.iloc[1:2])[0])


def undeclared(family):
    return family.replace(mean=None, variance=None, cdf=None)


@pytest.mark.parametrize(
    ("family", "response", "law"),
    [
        (undeclared(gg.families.weibull()), "positive", lambda scale, shape: stats.weibull_min(shape, scale=scale)),
        (undeclared(gg.families.geometric()), "count", lambda p: stats.geom(p, loc=-1)),
        (gg.families.gamma(), "positive", lambda mu, phi: stats.gamma(1 / phi, scale=mu * phi)),
    ],
    ids=["integrated", "summed", "formulas"],
)
def test_means_and_quantiles_are_scipys(family, response, law, tmp_path):
    fit = gg.fit(family, f"{response} ~ x", DATA, formulas="~ z" if len(family.links) > 1 else None)
    model, new = Exported(fit, tmp_path), NEW.assign(x=4 * NEW.x)
    assert_scores(model, fit, new)
    truth = law(*fit.predict(new, "parameters").to_numpy().T)
    assert_allclose(model.score(new)[3], truth.mean(), rtol=1e-10)
    for q in (1e-6, 0.3, 0.999):
        assert_allclose(model.quantile(q, new)[1], truth.ppf(q), rtol=1e-9)
    assert model.quantile(1.0, new)[0] == 1


def test_parameters_are_scored_where_the_mean_does_not_exist(tmp_path):
    y = stats.genextreme.rvs(-0.2 * DATA.z + 0.3, size=len(DATA), random_state=0)
    fit = gg.fit("gev", "y ~ 1", DATA.assign(y=y), formulas={"xi": "~ z"})
    (intercept, slope), model = fit.coef[2:], Exported(fit, tmp_path)
    shapes = np.array([-0.3, 1e-9, 0.5, 2])
    status, _, parameters, mean = model.score(pd.DataFrame({"z": (shapes - intercept) / slope}))
    location, scale, _ = parameters[0]
    expected = stats.genextreme(-np.array([-0.3, 0, 0.5]), location, scale).mean()
    expected[1] += 1e-9 * scale * (np.euler_gamma**2 / 2 + np.pi**2 / 12)  # The slope at a shape of 0.
    assert status == NOT_FINITE and np.isnan(mean[3])
    assert_allclose([*parameters[:, 2], *mean[:3]], [*shapes, *expected], rtol=1e-11, atol=1e-14)


def test_a_share_has_the_quantiles_of_its_own_trials(tmp_path):
    fit = gg.glm("share ~ x", DATA, family="binomial", weights="w")
    model = Exported(fit, tmp_path)
    assert_allclose(model.score(NEW)[3], p := fit.predict(NEW), rtol=1e-12)
    assert_allclose(model.quantile(0.4, NEW)[1], stats.binom(NEW.w, p).ppf(0.4) / NEW.w)


def test_a_term_with_no_c_is_named_and_the_rest_is_written(tmp_path):
    def own(x):
        return x**3

    fit = gg.fit("poisson", "count ~ own(x)", DATA)
    with pytest.warns(gg.GlmgenWarning, match=r"no poisson_score.*own\(x\)"):
        gg.export(fit, tmp_path)
    header = (tmp_path / "poisson.h").read_text()
    assert "poisson_HAS_SCORE 0" in header and "int poisson_predict" in header
