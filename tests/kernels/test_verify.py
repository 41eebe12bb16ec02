import pytest
import sympy as sp
from handbook import declare

import glmgen as gg

y, p, mu = sp.symbols("y p mu")
GEOMETRIC = gg.families.geometric()
NATURAL_NORMAL = gg.Family(
    "natural_normal", density=sp.sqrt(p / (2 * sp.pi)) * sp.exp(-p * (y - mu / p) ** 2 / 2), response=y, support="real",
    links={mu: "identity", p: "identity"},
)  # fmt: skip


def failures(report):
    return [check.name for check in report.checks if check.status == "failed"]


@pytest.mark.parametrize(
    ("backend", "old", "new"),
    [
        ("numpy", "np.log1p(decay_1)", "np.log(1 + decay_1)"),  # Wrong only in the tails.
        ("numpy", "0.0 < u0", "0.0 < u0 - 1e-3"),  # Wrong only beside 0.
        ("c", "const real h0_0 = spread(", "const real h0_0 = spread(1.000000001 * "),
    ],
)
def test_a_corrupted_kernel_fails(backend, old, new):
    source = gg.compile(GEOMETRIC, backend).source
    assert old in source
    report = gg.verify(GEOMETRIC, gg.Kernel("geometric", backend, source.replace(old, new), 1, []))
    assert not report.ok
    assert f"f, g and h ({backend})" in failures(report)
    assert "true:" in str(report)


def test_a_density_on_the_wrong_support_is_caught():
    shifted = gg.Family("shifted", density=p * (1 - p) ** (y - 1), response=y, support="count", links={p: "logit"})
    assert {"total probability is 1", "E[g] = 0"} <= set(failures(gg.verify(shifted)))
    assert gg.verify(shifted.replace(support="positive count")).ok


def test_a_wrong_mean_is_caught():
    assert failures(gg.verify(GEOMETRIC.replace(mean=1 / p))) == ["the declared mean"]


def test_a_log_density_may_omit_its_constants():
    report = gg.verify(
        gg.Family("short", log_density=y * sp.log(mu) - mu, response=y, support="count", links={mu: "log"})
    )
    assert report.ok and "omits its constants" in str(report)


def test_reports_escape_users_text():
    family = GEOMETRIC.replace(name="<script>")
    assert "<script>" not in gg.verify(family)._repr_html_()
    odd = sp.Symbol("<b>")
    family = gg.Family("odd", log_density=y * sp.log(odd) - odd, response=y, support="count", links={odd: "log"})
    for rendered in (
        gg.concavity(family)._repr_html_(),
        family._repr_latex_(),
        gg.exponential_form(family)._repr_latex_(),
    ):
        assert "<b>" not in rendered


@pytest.mark.parametrize(
    ("family", "verdict", "strict", "blocks"),
    [
        (gg.families.bernoulli("probit"), "concave", True, ("concave",)),
        (gg.families.binomial("cloglog"), "concave", True, ("concave",)),
        (gg.truncated("poisson", 1), "concave", True, ("concave",)),
        (gg.families.categorical(4), "concave", True, ("concave",) * 3),
        (declare("rasch_three_scores"), "concave", True, ("concave",)),
        (NATURAL_NORMAL, "concave", True, ("concave", "concave")),
        (gg.families.poisson("identity"), "concave", False, ("concave",)),
        (gg.families.bernoulli("cauchit"), "not concave", False, ("not concave",)),
        (gg.families.gaussian(), "not concave", False, ("concave", "concave")),
    ],
    ids=repr,
)
def test_concavity(family, verdict, strict, blocks):
    found = gg.concavity(family)
    assert (found.verdict, found.strict, found.blocks) == (verdict, strict, blocks)
    assert (found.witness is None) == (verdict == "concave")


def test_a_bound_that_mentions_its_own_expression_ends():
    odd = gg.Family(
        "odd", density=2 * p - y**mu - 0.5, response=y, support="real", links={p: "cloglog", mu: "identity"}
    )
    assert gg.concavity(odd).verdict != "concave"


def test_a_density_that_vanishes_at_a_known_shift_still_has_a_total():
    y, s, k = sp.symbols("y s k")
    options = {"response": y, "support": "positive", "links": {s: "log"}, "known": {k: "positive"}}
    rayleigh = (y - k) / s**2 * sp.exp(-((y - k) ** 2) / (2 * s**2))
    right, wrong = (gg.verify(gg.Family("shifted", density=c * rayleigh, where=y > k, **options)) for c in (1, 7))
    assert (right.ok, right.checks[2].status, wrong.ok) == (True, "ok", False)
    interval = gg.verify(gg.Family("interval", density=sp.exp(-y / s) - sp.exp(-k / s), where=y < k, **options))
    assert (interval.ok, interval.checks[2].status) == (True, "skipped")
