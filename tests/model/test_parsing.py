import contextlib
import json
import random

import pytest
import sympy as sp

import glmgen as gg
from glmgen.model.building import OPERATIONS
from glmgen.model.catalogue import CATALOGUE
from glmgen.model.parsing import parse
from glmgen.model.records import family_record, read_family

y, p, a = sp.symbols("y p a")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("p*(1-p)^y", p * (1 - p) ** y),
        ("-a^2^y + 1/2*a/p", -(a ** (2**y)) + a / (2 * p)),
        ("2**-y * 1.5e1", 2**-y * 15.0),
        ("lambda^y*exp(-lambda)", sp.Symbol("lambda") ** y * sp.exp(-sp.Symbol("lambda"))),
        ("gamma(gamma) / sqrt(pi)", sp.gamma(sp.Symbol("gamma")) / sp.sqrt(sp.pi)),
        ("Piecewise((p, y == 0), (1 - p, True))", sp.Piecewise((p, sp.Eq(y, 0)), (1 - p, True))),
        ("0 < y <= a | ~(y > 9)", ((y > 0) & (y <= a) | (y <= 9)).subs(y > 0, sp.Lt(0, y))),
    ],
)
def test_text_is_read_as_mathematics(text, expected):
    assert parse(text) == expected


def test_a_declared_symbol_outranks_a_constant():
    assert parse("pi*E", {"pi"}) == sp.Symbol("pi") * sp.E


@pytest.mark.parametrize(
    "text",
    [
        *("9**9**9**9", "9^999^999", "((2*y)^999)^999", "exp(10^30*log(9))", "12^(999999937/1000000007)*9^9999"),
        *("factorial(10^9)", "rf(y, 10^9)", "uppergamma(10^9, y)", "exp(exp(exp(exp(9))))", "1e999", "9" * 4000),
        *("(" * 200 + "y" + ")" * 200, "-" * 999 + "y", "y^" * 999 + "y", "y+" * 9999 + "y"),
        *(
            "__import__('os')",
            "y.real",
            "[y]",
            "lambda: 1",
            "2y",
            "y +",
            "",
            "log()",
            "log(y, y, y)",
            "1/0",
            "sqrt(-1)",
        ),
        *("(y < 1) + 1", "y & p", "Piecewise((1, y))"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals(text):
    with pytest.raises(gg.DeclarationError):
        parse(text)


def random_text(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(["y", "p", "pi", "0", "1", "2", "9", "0.5", "999", "1e300", "1/997", "True"])
    if rng.random() < 0.4:
        arguments = ", ".join(random_text(rng, depth - 1) for _ in range(rng.choice([1, 1, 2])))
        return f"{rng.choice(list(OPERATIONS))}({arguments})"
    return f"({random_text(rng, depth - 1)}{rng.choice([*'+-*/^^<&', '**'])}{random_text(rng, depth - 1)})"


def test_any_text_gives_an_expression_or_a_declaration_error():
    rng, read = random.Random(0), 0
    for _ in range(2000):
        text = random_text(rng, 4)
        if rng.random() < 0.2:
            place = rng.randrange(len(text))
            text = text[:place] + rng.choice("()'\".,;_ é²\0\\") + text[place + 1 :]
        with contextlib.suppress(gg.DeclarationError):
            read += isinstance(parse(text), sp.Basic)
    assert 400 < read < 1800


def test_families_survive_as_json():
    link = gg.Link(inverse=sp.Lambda(a, 0.25 + 0.75 / (1 + sp.exp(-a))))
    derived = [gg.censored("weibull", "interval"), gg.truncated("poisson", 2, 9), gg.families.bernoulli(link)]
    for family in [*(declare() for declare in CATALOGUE.values()), *derived]:
        assert read_family(json.loads(json.dumps(family_record(family)))) == family
