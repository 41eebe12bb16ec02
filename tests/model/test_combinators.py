import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import glmgen as gg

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
def test_probabilities_and_verification(combine, base, arguments, y, known, expected):
    family = combine(base, *arguments)
    u = np.tile([*U[base], special.logit(ZERO)][: len(family.links)], (len(y), 1))
    assert_allclose(np.exp(gg.compile(family)(u, y, known)[0]), expected, rtol=1e-12)
    report = gg.verify(family, gg.compile(family))
    assert {check.status for check in report.checks} == {"ok"}, report


@pytest.mark.parametrize(
    ("declare", "named"),
    [
        (lambda: gg.censored("gamma"), "lowergamma"),
        (lambda: gg.censored("student_t"), "betainc_regularized|condition"),
        (lambda: gg.truncated("poisson", 0.5), "whole number"),
        (lambda: gg.truncated("gaussian", 2, 1), "leave nothing"),
        (lambda: gg.zero_inflated(gg.zero_inflated("poisson")), "already has"),
    ],
)
def test_refusals(declare, named):
    with pytest.raises(gg.DeclarationError, match=named):
        declare()
