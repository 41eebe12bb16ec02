"""Functions of the data alone are exact, and do not change with the other rows."""

import mpmath
import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy import stats

import glmgen as gg

y, m = sp.symbols("y m")
pytestmark = pytest.mark.parametrize("backend", ["c", "numpy"])


def with_term(term, backend, values):
    """The term's values, from the slope of a log-density that is linear in it."""
    family = gg.Family("term", log_density=m * term - m**2, response=y, support="count", links={m: "identity"})
    return gg.compile(family, backend)(np.zeros(len(values)), np.array(values, float))[1]


@pytest.mark.parametrize(
    "term",
    [sp.floor(7 * y / 10), sp.ceiling(0.7 * y), sp.Mod(y, 49), sp.Piecewise((1, y / 49 >= 1), (0, True))],
    ids=str,
)
def test_steps_fall_where_exact_arithmetic_puts_them(term, backend):
    exact = sp.nsimplify(term, rational=True)
    assert with_term(term, backend, range(200)).tolist() == [int(exact.subs(y, k)) for k in range(200)]


def test_a_number_beyond_doubles_has_its_log(backend):
    few, many = with_term(sp.log(sp.bell(y)), backend, [3, 230]), with_term(sp.log(sp.bell(y)), backend, range(231))
    assert_allclose(few, [np.log(5), float(mpmath.log(int(sp.bell(230))))], rtol=1e-13)
    assert few.tolist() == many[[3, 230]].tolist()


def test_a_binomial_coefficient_of_a_negative_number(backend):
    density = sp.binomial(-m, y) * (-0.25) ** y * 0.75**m
    family = gg.Family("waiting", density=density, response=y, support="count", links={m: "log"})
    counts = np.array([0.0, 1, 2, 7, 300])
    f = gg.compile(family, backend)(np.full(5, np.log(2.5)), counts)[0]
    assert_allclose(f, stats.nbinom(2.5, 0.75).logpmf(counts), rtol=1e-11)
