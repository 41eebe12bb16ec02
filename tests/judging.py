"""Judge a kernel and a verdict by mpmath's own differentiation of the declared density."""

import mpmath
import numpy as np
import sympy as sp

import glmgen as gg
from glmgen.compiler.oracle.probes import data_rows, scattered
from glmgen.model.family import problem_of


def true_values(family, u, row):
    """f, g and h by a route that shares nothing with the compiler, not even its oracle."""
    slots = sp.symbols(f"slot0:{len(u)}")
    inverses = {symbol: link.inverse(slot) for (symbol, link), slot in zip(family.links.items(), slots, strict=True)}
    data = dict(zip((family.response, *family.known), map(sp.Rational, row), strict=True))
    declared = family.log_density if family.density is None else sp.log(family.density)
    f, eye = sp.lambdify(slots, declared.subs(data).subs(inverses), "mpmath"), np.eye(len(u), dtype=int)
    with mpmath.workdps(60):
        point = [mpmath.mpf(x) for x in u]
        g = [mpmath.diff(f, point, tuple(a.tolist())) for a in eye]
        h = [[mpmath.diff(f, point, tuple((a + b).tolist())) for b in eye] for a in eye]
        return [np.array(part, complex).real for part in (f(*point), g, h)]


def assert_accurate(family):
    """Compiling warns, which is an error in tests, unless the kernel meets the standard in the body and the tails."""
    kernels = [gg.compile(family, backend) for backend in ("numpy", "c")]
    row = min(data_rows(problem_of(family)), key=lambda row: sum(abs(x - 1.4) for x in row))
    known = dict(zip(family.known_names, row[1:], strict=True))
    starts = np.array([[0.4, 0.9, 0.25, -0.6], [-0.4, 0.2, -0.7, 0.5]])[:, : len(family.links)]
    u = next(u for u in starts if np.isfinite(kernels[0](u[None], row[0], known)[0]))
    for kernel in kernels:
        for got, want in zip(kernel(u[None], row[0], known), true_values(family, u, row), strict=True):
            np.testing.assert_allclose(got[0], want, rtol=1e-10, atol=1e-12)


def assert_verdict_holds(family, expected=None):
    """No proof is contradicted at thousands of points, and each witness is a real one."""
    found, kernel = gg.concavity(family), gg.compile(family)
    assert expected in (None, found.verdict)
    u, data = scattered(problem_of(family), 3000)
    h = kernel(u.clip(-6, 6), data[:, 0], dict(zip(family.known_names, data.T[1:], strict=True)))[2]
    h = h[np.isfinite(h).all(axis=(1, 2))]
    slack = 1e-9 * (1 + np.abs(h).max(axis=(1, 2)))
    assert len(h) > 100
    if found.verdict == "concave":
        assert (np.linalg.eigvalsh(h)[:, -1] <= slack).all()
    for slot, verdict in enumerate(found.blocks):
        assert verdict != "concave" or (h[:, slot, slot] <= slack).all()
    if found.verdict == "not concave":
        at = found.witness
        assert np.linalg.eigvalsh(kernel(np.array([at.u]), at.y, at.known)[2][0])[-1] > 0
