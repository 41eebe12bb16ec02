"""A finite value meets the standard, also where the rewriting does not cure a cancellation."""

import ctypes
import subprocess

import mpmath
import numpy as np
import pytest
import sympy as sp
from handbook import declare, inverse, negative_binomial, normal_cdf
from numpy.testing import assert_allclose
from random_densities import hunt
from scipy import special, stats

import glmgen as gg
from glmgen.compiler.oracle import reference
from glmgen.compiler.oracle.probes import Probes, probes
from glmgen.kernels.accuracy import check_points
from glmgen.model.family import problem_of

pytestmark = pytest.mark.slow

y, u, a, m, s = sp.symbols("y u a m s")
both_backends = pytest.mark.parametrize("backend", ["c", "numpy"])
CANCELLING = gg.Family(
    "cancelling", log_density=y * (sp.asinh(a) - a + a**3 / 6) - a**5, response=y, support="count", links={a: "log"}
)


def family(density, support, **links):
    links = {sp.Symbol(name): link for name, link in links.items()}
    return gg.Family("declared", density=density, response=y, support=support, links=links)


@pytest.mark.parametrize("seed", [0, 2, 3, 5, 8, 9, 11, 12, 14, 15, 17, 20])
def test_random_densities_have_no_finite_wrong_value(seed):
    for spelling, backend in enumerate(["c", "numpy"]):
        found = hunt(seed, spelling, backend)
        assert found.checked > 4 and not found.wrong


def test_a_sum_that_overflows_even_in_long_double():
    assert hunt(176, 2, "c", 30) == (30, [], 0, 0)


@both_backends
def test_a_cancellation_that_no_rule_sees(backend):
    points = np.array([-3.0, -9, -20])
    with mpmath.workdps(120):
        f = sp.lambdify(u, CANCELLING.log_density.subs({a: sp.exp(u), y: 60}), "mpmath")
        want = [[float(mpmath.diff(f, x, order)) for x in points.tolist()] for order in range(4)]
    assert_allclose(gg.compile(CANCELLING, backend)(points, 60, order=3), want, rtol=1e-11)


def test_exported_c_has_the_same_protection_with_no_long_double(tmp_path):
    gg.export(CANCELLING, tmp_path)
    assert "long double" not in (tmp_path / "cancelling.c").read_text()
    subprocess.run(["cc", "-O1", "-shared", "-fPIC", "cancelling.c", "-o", "k.so", "-lm"], cwd=tmp_path, check=True)

    def evaluate(x):
        arrays = [np.array([value]) for value in (x, 60.0, 0.0, 0.0, 0.0, 0.0)]
        pointers = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
        return ctypes.CDLL(str(tmp_path / "k.so")).cancelling_eval(ctypes.c_size_t(1), 2, *pointers), arrays[3][0]

    assert evaluate(-20.0) == (0, pytest.approx(3.5 * np.exp(-100), rel=1e-12, abs=0))
    status, f = evaluate(np.nan)
    assert status != 0 and np.isnan(f)


@pytest.mark.parametrize("power", [(y**a - 1) / a, y**a / a - 1 / a, sp.sinh(a * sp.log(y)) / a])
def test_a_removable_singularity_needs_no_fallback(power):
    declared = family(sp.exp(-((power - m) ** 2) / 2), "positive", m="identity", a="identity")
    bare = gg.Kernel("bare", "numpy", gg.compile(declared, "numpy").source, 2, [])
    assert_allclose(bare([[0.3, 0.0], [0.3, 1e-12]], 2.0)[0], -((np.log(2) - 0.3) ** 2) / 2, rtol=1e-10)


@both_backends
def test_any_other_removable_singularity_has_its_limit(backend):
    declared = family(sp.exp(-((sp.atan(a * y) / a - m) ** 2)), "real", m="identity", a="identity")
    f, g, h = gg.compile(declared, backend)([[0.5, 0.0]], 2.0)
    assert_allclose([f[0], *g[0], h[0, 1, 1]], [-2.25, 3, 0, 16], atol=1e-10)


@pytest.mark.parametrize(
    "declared",
    [
        family(negative_binomial(m, s).subs(m, s * sp.exp(a) / (1 - sp.exp(a))), "count", a="identity", s="log"),
        gg.families.beta("loglog"),
        family(2 * a * y ** (a - 1) * (1 - y) * (2 - y) ** (a - 1), "unit", a="log"),
        family(m**y * (1 - m) ** (1 - y), "binary", m=inverse(0.3 * normal_cdf(u) + 0.7 / (1 + sp.exp(-2 * u)))),
    ],
    ids=["canonical negative binomial", "beta with loglog", "Topp-Leone", "mixed link"],
)
def test_hard_declarations_compile_with_no_warning(declared):
    assert np.isfinite(
        gg.compile(declared)(np.full((1, len(declared.links)), -0.5), 0.5 if not declared.support.discrete else 1)[0]
    )


def test_the_oracle_reaches_a_far_normal_tail():
    ex_gaussian = family(
        sp.exp((m - y) / a + 1 / (2 * a**2)) * normal_cdf(y - m - 1 / a) / a, "real", m="identity", a="log"
    )
    assert (probes(problem_of(ex_gaussian), False).skipped, probes(problem_of(ex_gaussian), False).unreached) == (0, ())
    point = reference.Reference(problem_of(ex_gaussian), (0, -25), (1.0,))
    assert point.value[0] == pytest.approx(stats.norm.logpdf(1), rel=1e-9)


def test_an_unchecked_point_is_no_pass(monkeypatch):
    monkeypatch.setattr(reference, "_MAX_BITS", 700)
    report = gg.verify(declare("chi_squared").replace(name="short of bits", support=sp.Interval.open(0, 900)))
    assert not report.ok and "UNCHECKED" in str(report) and "passed" not in str(report)


@both_backends
def test_third_derivatives(backend):
    x = np.array([-30, -1, 0, 2.0])
    p, q = special.expit(x), special.expit(-x)
    assert_allclose(gg.compile("bernoulli", backend)(x, 1, order=3)[3], p * q * (p - q), rtol=1e-12, atol=1e-60)
    t = gg.compile("gaussian", backend)([[1.0, 0.0]], 3.0, order=3)[3][0]
    assert_allclose(t, [[[0, 1], [1, 2]], [[1, 2], [2, 2]]], atol=1e-12)


@pytest.mark.parametrize("size", [1e10, 1e14])
def test_huge_counts_have_their_likelihood(size):
    counts = np.round(size + np.sqrt(size) * np.random.default_rng(0).normal(size=20))
    fit = gg.fit_matrix("poisson", [None], counts)
    with mpmath.workdps(50):
        mean = mpmath.fsum(counts.tolist()) / 20
        want = float(sum(k * mpmath.log(mean) - mean - mpmath.loggamma(k + 1) for k in counts.tolist()))
    assert fit.converged and fit.loglik == pytest.approx(want, abs=1e-6)
    assert_allclose(fit.conf_int(method="profile") - fit.coef, fit.conf_int() - fit.coef, rtol=1e-3)


@pytest.mark.parametrize("backend", ["c", "numpy"])
def test_an_ordinal_model_of_many_classes(backend):
    slots = np.random.default_rng(0).normal(-1, 0.5, (12, 11))
    cuts = np.c_[np.full(12, -np.inf), np.zeros(12), np.exp(slots[:, 1:]).cumsum(axis=1), np.full(12, np.inf)]
    chances = np.diff(special.ndtr(cuts - slots[:, :1]), axis=1)
    f = gg.compile(gg.families.ordinal(12, "probit"), backend)(slots, np.arange(12))[0]
    assert_allclose(f, np.log(chances.diagonal()), rtol=1e-7)


def test_rows_near_any_removable_singularity_need_no_tape(monkeypatch):
    m, s, k = sp.symbols("m s k")
    z = (y - m) / s
    density = sp.exp(-((sp.asinh(k * z) / k) ** 2) / 2) / (s * sp.sqrt(2 * sp.pi * (1 + k**2 * z**2)))
    links = {m: "identity", s: "log", k: "identity"}
    family = gg.Family("warped", density=density, response=y, support="real", links=links)
    kernel, points = gg.compile(family), [((0.3, -0.2, shape), (1.1,)) for shape in (0.0, 1e-9, -1e-4, 0.004)]
    monkeypatch.setattr("glmgen.runtime.tapes.Tape.__call__", None)
    assert check_points(family, kernel, Probes.at(problem_of(family), points), 2, 1).ok


def test_counts_past_a_billion_fit_to_the_full_standard():
    random = np.random.default_rng(0)
    counts = random.poisson(1e10 * random.gamma(400, 1 / 400, 300))
    fit = gg.fit("negative_binomial", "y ~ 1", {"y": counts})
    with mpmath.workdps(50):
        mean, size = map(mpmath.mpf, fit.predict(kind="parameters").iloc[0])
        masses = (
            mpmath.binomial(k + size - 1, k) * (mean / (mean + size)) ** k * (size / (mean + size)) ** size
            for k in counts.tolist()
        )
        want = float(sum(map(mpmath.log, masses)))
    assert fit.converged and np.exp(fit.coef[0]) == pytest.approx(counts.mean(), rel=1e-9)
    assert fit.loglik == pytest.approx(want, rel=1e-9)
