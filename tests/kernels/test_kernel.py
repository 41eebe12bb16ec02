import re
import subprocess
import sys

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose, assert_array_equal

import glmgen as gg
from glmgen.runtime.toolchain import PORTABLE_FLAGS, find_compiler

both_backends = pytest.mark.parametrize("backend", ["c", "numpy"])


@both_backends
def test_shapes_and_orders(backend):
    one, two = gg.compile("geometric", backend), gg.compile("gaussian", backend)
    assert [part.shape for part in one(np.zeros(5), np.arange(5))] == [(5,)] * 3
    assert [part.shape for part in one(np.zeros((0, 1)), [])] == [(0,), (0, 1), (0, 1, 1)]
    u, y = np.random.default_rng(0).normal(size=(37, 2)), np.arange(37.0)
    f, g, h = two(u, y)
    assert (f.shape, g.shape, h.shape) == ((37,), (37, 2), (37, 2, 2))
    assert two(u, y, order=0)[1:] == (None, None) and two(u, y, order=1)[2] is None
    assert_allclose(two(np.asfortranarray(u), y, order=1)[1], g, rtol=1e-14)


@both_backends
def test_published_values_and_tails(backend):
    probit, cauchit = (gg.compile(gg.families.bernoulli(link), backend) for link in ("probit", "cauchit"))
    assert_allclose([probit([0.7], [1])[2][0], cauchit([0.7], [1])[2][0]], [-0.458, -0.384], atol=5e-4)
    f, g, h = gg.compile("geometric", backend)([-800.0, 0.0, 700.0], [3, 3, 0])
    assert_allclose(
        [f, g, h], [[-800, -np.log(16), -np.exp(-700)], [1, -1, np.exp(-700)], [0, -1, -np.exp(-700)]], rtol=1e-13
    )


@both_backends
def test_bad_input_is_named(backend):
    kernel = gg.compile("binomial", backend)
    with pytest.raises(gg.DataError, match=r"row 70000 \(y = 9"):
        kernel(np.zeros(70_001), np.r_[np.ones(70_000), 9], {"n": 3})
    with pytest.raises(gg.DataError, match="known"):
        kernel([0.0], [1])
    assert_array_equal(np.isnan(gg.compile(gg.families.poisson("identity"), backend)([1.0, -1.0], [2, 2])[0]), [0, 1])


def test_lower_orders_do_less():
    source = gg.compile("gamma", "numpy").source
    costs = [int(re.search(rf'def _order{order}\(.*\n *"""(\d+)', source)[1]) for order in range(3)]
    assert costs[0] < costs[1] < costs[2]
    assert "trigamma" not in source[source.index("def _order0") : source.index("def _order2")]


@pytest.mark.parametrize("name", ["geometric", "negative_binomial"])
def test_transcendental_functions_are_inlined_as_vector_instructions(name):
    command = [*find_compiler(), *PORTABLE_FLAGS, "-S", "-x", "c", "-", "-o", "-"]
    assembly = subprocess.run(command, input=gg.compile(name, "c").source, capture_output=True, text=True).stdout
    assert len(re.findall(r"mulpd|fm(?:ul|la)(?:\.2d|\s+v)", assembly)) > 50
    assert not re.findall(r"(?:call|bl)\s+_?(?:exp|log|log1p|lgamma|erfc?)\b", assembly)


def run_python(code, monkeypatch, **environment):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    return subprocess.run([sys.executable, "-W", "always", "-c", code], capture_output=True, text=True, check=True)


def test_with_no_compiler_numpy_is_used_with_one_notice(monkeypatch):
    code = "import glmgen as gg; print(gg.compile('poisson').backend, gg.fit_matrix('poisson', [None], [1, 3]).coef)"
    run = run_python(code, monkeypatch, CC="no-such-compiler")
    assert run.stdout.split() == ["numpy", "[0.69314718]"]
    assert run.stderr.count("no C compiler") == 1


def test_a_warm_cache_repeats_no_symbolic_work(monkeypatch):
    gg.fit_matrix("geometric", [None], [1, 3])
    code = (
        "import glmgen as gg; from glmgen.compiler import candidates; from glmgen.compiler.oracle import reference\n"
        "candidates.Candidate.__init__ = reference.Reference.__init__ = None\n"
        "print(gg.fit_matrix('geometric', [None], [1, 3]).coef)"
    )
    assert run_python(code, monkeypatch).stdout == "[-0.69314718]\n"


def test_what_is_beyond_reach_is_nan_and_a_fit_says_whether_it_is_affected():
    y, a = sp.symbols("y a")
    deep = -((y - sp.log(a)) ** 2) + sp.sin(a + 1) / 10**6  # Far out, no double says where in its period a sine is.
    family = gg.Family("weak", log_density=deep, response=y, support="real", links={a: "log"})
    with pytest.warns(gg.AccuracyWarning, match=r"inaccurate at \d+ of \d+ points, within .* ≤ u\[0\].* is nan"):
        gg.compile(family)
    with pytest.warns(gg.AccuracyWarning, match="This fit is not affected"):
        gg.fit_matrix(family, [None], [0.1, 0.5, 1.2])
