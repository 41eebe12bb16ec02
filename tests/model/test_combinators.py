import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import glmgen as gg
from glmgen.distributions.distribution import distribution
from glmgen.model.family import problem_of

POISSON, WEIBULL, NORMAL = stats.poisson(2.0), stats.weibull_min(1.5, scale=2.0), stats.norm(0.5, 2.0)
GAMMA = stats.gamma(2.0, scale=1.0)
U = {"poisson": [np.log(2)], "weibull": np.log([2, 1.5]), "gaussian": [0.5, np.log(4)], "gamma": np.log([2, 0.5])}
ZERO = 0.3

# The combinator, its base and arguments, y, the known columns, and the probabilities by SciPy.
CASES = [
    (gg.zero_inflated, "poisson", (), [0, 3], {}, [ZERO, 0] + (1 - ZERO) * POISSON.pmf([0, 3])),
    (gg.hurdle, "poisson", (), [0, 3], {}, [ZERO, (1 - ZERO) * POISSON.pmf(3) / POISSON.sf(0)]),
    (gg.hurdle, "gamma", (), [0, 3], {}, [ZERO, (1 - ZERO) * GAMMA.pdf(3)]),
    (gg.truncated, "poisson", (2,), [2, 5], {}, POISSON.pmf([2, 5]) / POISSON.sf(1)),
    (gg.truncated, "weibull", ("entry",), [1, 3], {"entry": [0, 2]}, WEIBULL.pdf([1, 3]) / WEIBULL.sf([0, 2])),
    (gg.censored, "weibull", (), [1, 3], {"event": [1, 0]}, [WEIBULL.pdf(1), WEIBULL.sf(3)]),
    (gg.censored, "gaussian", ("left", 0), [0, 3], {}, [NORMAL.cdf(0), NORMAL.pdf(3)]),
    (gg.censored, "poisson", ("right", 4), [1, 4], {}, [POISSON.pmf(1), POISSON.sf(3)]),
    (
        gg.censored, "weibull", ("interval",), [0, 1, 3], {"exact": [0, 0, 1], "upper": [1, 2, 3]},
        [WEIBULL.cdf(1), WEIBULL.cdf(2) - WEIBULL.cdf(1), WEIBULL.pdf(3)],
    ),
]  # fmt: skip


@pytest.mark.parametrize(("combine", "base", "arguments", "y", "known", "expected"), CASES)
@pytest.mark.slow
def test_probabilities_and_verification(combine, base, arguments, y, known, expected):
    family = combine(base, *arguments)
    u = np.tile([*U[base], special.logit(ZERO)][: len(family.links)], (len(y), 1))
    assert_allclose(np.exp(gg.compile(family)(u, y, known)[0]), expected, rtol=1e-12)
    report = gg.verify(family, gg.compile(family))
    assert {check.status for check in report.checks} == {"ok"}, report


@pytest.mark.parametrize(
    ("declare", "named"),
    [
        (lambda: gg.mixture("gamma", "gaussian"), "one support"),
        (lambda: gg.truncated("poisson", 0.5), "whole number"),
        (lambda: gg.truncated("gaussian", 2, 1), "leave nothing"),
        (lambda: gg.zero_inflated(gg.zero_inflated("poisson")), "already has"),
    ],
)
def test_refusals(declare, named):
    with pytest.raises(gg.DeclarationError, match=named):
        declare()


@pytest.mark.parametrize(
    ("name", "u", "law"),
    [
        ("student_t", [1.0, 0.0, 1.0], stats.t(np.e, 1)),
        ("negative_binomial", [1.0, 0.0], stats.nbinom(1, 1 / (1 + np.e))),
        ("skew_normal", [1.0, 0.0, 2.0], stats.skewnorm(2, 1)),
        ("logarithmic", [1.0], stats.logser(1 / (1 + np.exp(-1)))),
    ],
)
def test_tails_with_no_elementary_cdf(name, u, law):
    family, data = gg.censored(name, "interval"), {"exact": 0, "upper": [4, np.inf, 3]}
    f = gg.compile(family, "numpy")([u] * 3, [2, 6, family.support.low], data, order=0)[0]
    assert_allclose(np.exp(f), [law.cdf(4) - law.cdf(2), law.sf(6), law.cdf(3)], rtol=1e-8)
    assert_allclose(distribution(family).quantile(0.7, np.array([u]), {}), law.ppf(0.7), rtol=1e-7)


def test_an_entry_time_of_zero_truncates_nothing():
    kernel = gg.compile(gg.truncated("gamma", lower="entry"), "numpy")
    (f, g, _), law = kernel([[0.0, -1.0]] * 2, 2.0, {"entry": [0.0, 1.0]}), stats.gamma(np.e, scale=1 / np.e)
    assert_allclose(f, law.logpdf(2) - law.logsf([0, 1]), rtol=1e-12)
    assert np.isfinite(g).all()


def test_a_search_leaves_out_the_rows_with_a_loop_in_a_loop():
    problem = problem_of(gg.censored("poisson_inverse_gaussian"))
    assert [problem.where_quick.subs(problem.data[1], event) for event in (0, 1)] == [False, True]
    assert problem_of(gg.censored("gamma")).where_quick
