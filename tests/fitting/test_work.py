"""How much work each search takes, in counts that no clock affects. A wrong shortcut shows only here."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import special

import glmgen as gg
from glmgen.expander import Expansion
from glmgen.penalties import active_set
from glmgen.solve.curvature.blocks import Blocks

RANDOM = np.random.default_rng(1)
X = np.c_[np.ones(20_000), RANDOM.normal(size=(20_000, 30)) + RANDOM.normal(size=(20_000, 1))]
EVENTS = RANDOM.binomial(1, special.expit(X @ (-0.7) ** np.arange(31)))
WIDE = np.c_[np.ones(150), RANDOM.normal(size=(150, 900))]
COUNTS = RANDOM.poisson(np.exp(WIDE[:, :6].sum(axis=1) / 2))
DATA = pd.DataFrame(RANDOM.random((600, 8)), columns=list("abcdefhx")).assign(g=np.arange(600) // 15)
_U = np.sin(6 * DATA.a) + 4 * (DATA.b - 0.5) ** 2 + RANDOM.normal(0, 0.6, 40)[DATA.g] * (1 + DATA.x)
DATA["count"], DATA["real"] = RANDOM.poisson(np.exp(_U)), RANDOM.normal(_U)
DATA["event"] = 1 * (DATA.a > 0.5)
EIGHT_SMOOTHS = " + ".join(f"s({name}, k=6)" for name in "abcdefhx")


def tall(penalty, **options):
    return gg.fit_matrix("bernoulli", X, EVENTS, penalty=penalty, **options)


def plain(family="negative_binomial", formula="count ~ a + b"):
    return gg.fit(family, formula, DATA)


# Each has its passes with no Hessian and with one, its factorisations by blocks, and its systems for the lasso's step.
WORK = {
    "tall path": (lambda: gg.fit_path("bernoulli", X, EVENTS, n_alphas=30), (3, 5, 0, 0)),
    "wide path": (lambda: gg.fit_path("poisson", WIDE, COUNTS, n_alphas=30), (3, 6, 0, 0)),
    "wide lasso": (lambda: gg.fit_matrix("poisson", WIDE, COUNTS, penalty=gg.ElasticNet(0.1)), (5, 7, 0, 1)),
    "two slots": (lambda: gg.fit_path("negative_binomial", WIDE, COUNTS, n_alphas=10, min_ratio=0.3), (74, 18, 0, 113)),
    "bounded net": (lambda: tall(gg.ElasticNet(0.001, 0.5, lower=0)), (6, 7, 0, 4)),
    "exact lasso": (lambda: tall(gg.ElasticNet(0.01), method="newton"), (7, 10, 0, 7)),
    "jeffreys": (lambda: gg.fit("bernoulli", "event ~ a + b", DATA, penalty="jeffreys"), (24, 361, 0, 0)),
    "smooths": (lambda: plain("poisson", "count ~ s(a) + s(b) + s(c)"), (9, 22, 26, 0)),
    "many smooths": (lambda: plain("gaussian", f"real ~ {EIGHT_SMOOTHS}"), (3, 7, 53, 0)),
    "intercepts": (lambda: plain(formula="count ~ a + (1 | g)"), (21, 39, 32, 0)),
    "slopes": (lambda: plain("gaussian", "real ~ x + (x | g)"), (4, 2, 43, 0)),
    "smooth and random": (lambda: plain("poisson", "count ~ s(a) + (1 | g)"), (17, 39, 40, 0)),
    "profiles": (lambda: plain().conf_int(method="profile"), (166, 224, 0, 0)),
    "concave profiles": (lambda: plain("poisson").conf_int(method="profile"), (105, 62, 0, 0)),
    "infinite profiles": (lambda: plain("bernoulli", "event ~ a").conf_int(method="profile"), (422, 169, 0, 0)),
    "derived profile": (lambda: plain("poisson").estimate("a / (1 + b^2)", "profile"), (54, 161, 0, 0)),
    "classical": (lambda: gg.glm("exp(real) ~ a + b", DATA, family="gamma", link="log").summary(), (6, 12, 0, 0)),
    "terms": (lambda: plain().anova(), (10, 51, 0, 0)),
    "saved statistics": (lambda: plain().without_rows().summary(), (9, 35, 0, 0)),
}  # fmt: skip


def counted(function, monkeypatch):
    counts = Counter()

    def spy(owner, name, key):
        original = getattr(owner, name)

        def wrapper(*arguments, **keywords):
            counts[key(*arguments, **keywords)] += 1
            return original(*arguments, **keywords)

        monkeypatch.setattr(owner, name, wrapper)

    spy(Expansion, "__call__", lambda model, beta, order=2: int(order == 2))
    spy(Blocks, "__init__", lambda *arguments, **keywords: 2)
    spy(active_set, "_step", lambda *arguments: 3)
    function()
    return np.array([counts[key] for key in range(4)])


@pytest.mark.parametrize("name", WORK)
@pytest.mark.filterwarnings("ignore::glmgen.errors.GlmgenWarning")
def test_a_search_takes_its_usual_work(name, monkeypatch):
    """Rounding may move a count a little. If a change makes one much lower, record that too."""
    function, usual = WORK[name]
    np.testing.assert_allclose(counted(function, monkeypatch), usual, rtol=0.05, atol=1)
