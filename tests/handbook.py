"""Densities and links as a handbook prints them. Some are in the catalogue too, and some have led to a rule."""

import sympy as sp
from sympy import (  # fmt: skip
    Eq,
    Piecewise,
    atan,
    besseli,
    beta,
    binomial,
    cos,
    cosh,
    erf,
    erfc,
    exp,
    factorial,
    gamma,
    log,
    pi,
    sqrt,
    tanh,
)

import glmgen as gg

y, u, a, b, c, m, s, p, w, n, d, k = sp.symbols("y u a b c m s p w n d k")
HALF = sp.S.Half
z = (y - m) / s


def normal_pdf(x):
    return exp(-(x**2) / 2) / sqrt(2 * pi)


def normal_cdf(x):
    return (1 + erf(x / sqrt(2))) / 2


def expit(x):
    return exp(x) / (1 + exp(x))


def poisson(mean):
    return mean**y * exp(-mean) / factorial(y)


def negative_binomial(mean, size):
    return binomial(y + size - 1, y) * (size / (size + mean)) ** size * (mean / (size + mean)) ** y


def inverse(expression):
    return gg.Link(inverse=sp.Lambda(u, expression))


def binary(link):
    return p**y * (1 - p) ** (1 - y), "binary", {p: link}


def trials(link):
    options = {"known": {n: "positive count"}, "where": y <= n}
    return binomial(n, y) * p**y * (1 - p) ** (n - y), "count", {p: link}, options


LOCATION_SCALE = {m: "identity", s: "log"}
TWO_POSITIVE = {a: "log", b: "log"}
EVENT = {"known": {d: "binary"}}
SHAPE = {"known": {k: sp.Interval(0.1, 30)}}

# name: (density, support, links, other arguments)
# fmt: off
ONE_SLOT = {
    "link_loglog": trials("loglog"),
    "link_tanh": trials(inverse((1 + tanh(u)) / 2)),
    "link_erf": binary(inverse((1 + erf(u)) / 2)),
    "link_exp_ratio": binary(inverse(expit(u))),
    "link_algebraic": trials(inverse(HALF + u / (2 * sqrt(2 + u**2)))),
    "link_gudermannian": trials(inverse(2 * atan(exp(u)) / pi)),
    "link_aranda_ordaz": trials(inverse(1 - (1 + exp(u) / 2) ** -2)),
    "link_aranda_ordaz_root": trials(inverse(1 - (1 + 3 * exp(u)) ** sp.Rational(-1, 3))),
    "link_scobit": trials(inverse((1 + exp(-u)) ** -0.3)),
    "link_guess": trials(inverse(0.25 + 0.75 * expit(u))),
    "link_guess_and_lapse_probit": binary(inverse(0.5 + 0.48 * normal_cdf(u))),
    "link_guess_probit": binary(inverse(0.2 + 0.8 * normal_cdf(u))),
    "link_power_probit": binary(inverse(normal_cdf(u) ** 2)),
    "link_log": trials("log"),
    "link_pooled_tests": ((1 - (1 - p) ** n) ** y * (1 - p) ** (n * (1 - y)), "binary", {p: "logit"}, {"known": {n: "positive count"}}),
    "bernoulli_sum": (y * p + (1 - y) * (1 - p), "binary", {p: "probit"}),
    "poisson_softplus": (poisson(m), "count", {m: "softplus"}),
    "poisson_squareplus": (poisson(m), "count", {m: inverse((u + sqrt(u**2 + 4)) / 2)}),
    "poisson_sqrt": (poisson(m), "count", {m: "sqrt"}),
    "poisson_identity": (poisson(m), "count", {m: "identity"}),
    "poisson_truncated_expm1": (m**y / ((exp(m) - 1) * factorial(y)), "positive count", {m: "log"}),
    "poisson_known_inflation": (Piecewise((0.3 + 0.7 * exp(-m), Eq(y, 0)), (0.7 * poisson(m), True)), "count", {m: "log"}),
    "geometric_mean": (m**y / (1 + m) ** (y + 1), "count", {m: "log"}),
    "geometric_cloglog": (p * (1 - p) ** y, "count", {p: "cloglog"}),
    "negative_binomial_known_size": (negative_binomial(m, k), "count", {m: "log"}, SHAPE),
    "binomial_truncated": (binomial(n, y) * p**y * (1 - p) ** (n - y) / (1 - (1 - p) ** n), "positive count", {p: "logit"}, {"known": {n: sp.Range(2, sp.oo)}, "where": y <= n}),
    "logarithmic": (-(p**y) / (y * log(1 - p)), "positive count", {p: "logit"}),
    "yule_simon": (a * beta(y, a + 1), "positive count", {a: "log"}),
    "borel": (exp(-m * y) * (m * y) ** (y - 1) / factorial(y), "positive count", {m: "logit"}),
    "poisson_lindley": (a**2 * (y + a + 2) / (a + 1) ** (y + 3), "count", {a: "log"}),
    "lindley": (a**2 / (1 + a) * (1 + y) * exp(-a * y), "positive", {a: "log"}),
    "rayleigh": (y / s**2 * exp(-(y**2) / (2 * s**2)), "positive", {s: "log"}),
    "maxwell": (sqrt(2 / pi) * y**2 * exp(-(y**2) / (2 * s**2)) / s**3, "positive", {s: "softplus"}),
    "half_cauchy": (2 / (pi * s * (1 + (y / s) ** 2)), "positive", {s: "log"}),
    "chi_squared": (y ** (a / 2 - 1) * exp(-y / 2) / (2 ** (a / 2) * gamma(a / 2)), "positive", {a: "log"}),
    "pareto": (a * k**a / y ** (a + 1), "positive", {a: "log"}, {"known": {k: "positive"}, "where": y >= k}),
    "exponential_censored": (a**d * exp(-a * y), "positive", {a: "log"}, EVENT),
    "exponential_truncated": (a * exp(-a * y) / (1 - exp(-a)), "unit", {a: "identity"}),
    "inverse_gaussian_mean": (exp(-((y - m) ** 2) / (2 * m**2 * y)) / sqrt(2 * pi * y**3), "positive", {m: "log"}),
    "logistic_location": (exp(m - y) / (1 + exp(m - y)) ** 2, "real", {m: "identity"}),
    "secant_location": (1 / (2 * cosh(pi * (y - m) / 2)), "real", {m: "identity"}),
    "cauchy_location": (1 / (pi * (1 + (y - m) ** 2)), "real", {m: "identity"}),
    "gumbel_location": (exp(m - y - exp(m - y)), "real", {m: "identity"}),
    "normal_truncated_location": (normal_pdf(y - m) / (1 - normal_cdf(-m)), "positive", {m: "identity"}),
    "beta_known_precision": (y ** (5 * m - 1) * (1 - y) ** (4 - 5 * m) / beta(5 * m, 5 - 5 * m), "unit", {m: "logit"}),
    "rasch_three_scores": (exp(y * m) / (1 + exp(m) + exp(2 * m)), sp.Range(3), {m: "identity"}),
}
MANY_SLOTS = {
    "log_logistic": ((b / a) * (y / a) ** (b - 1) / (1 + (y / a) ** b) ** 2, "positive", TWO_POSITIVE),
    "log_logistic_censored": (((b / a) * (y / a) ** (b - 1) / (1 + (y / a) ** b) ** 2) ** d * (1 - 1 / (1 + (y / a) ** -b)) ** (1 - d), "positive", TWO_POSITIVE, EVENT),
    "lognormal_censored": ((normal_pdf((log(y) - m) / s) / (s * y)) ** d * (1 - normal_cdf((log(y) - m) / s)) ** (1 - d), "positive", LOCATION_SCALE, EVENT),
    "gompertz": (a * exp(b * y) * exp(-a / b * (exp(b * y) - 1)), "positive", TWO_POSITIVE),
    "lomax": (a / b * (1 + y / b) ** -(a + 1), "positive", TWO_POSITIVE),
    "burr": (a * b / s * (y / s) ** (a - 1) * (1 + (y / s) ** a) ** (-b - 1), "positive", {s: "log", **TWO_POSITIVE}),
    "frechet": (a / s * (y / s) ** (-1 - a) * exp(-((y / s) ** -a)), "positive", {s: "log", a: "log"}),
    "exponentiated_exponential": (a * b * (1 - exp(-b * y)) ** (a - 1) * exp(-b * y), "positive", TWO_POSITIVE),
    "birnbaum_saunders": ((sqrt(y / b) + sqrt(b / y)) / (2 * a * y) * normal_pdf((sqrt(y / b) - sqrt(b / y)) / a), "positive", TWO_POSITIVE),
    "nakagami": (2 * a**a / (gamma(a) * b**a) * y ** (2 * a - 1) * exp(-a * y**2 / b), "positive", TWO_POSITIVE),
    "inverse_gamma": (b**a / gamma(a) * y ** (-a - 1) * exp(-b / y), "positive", TWO_POSITIVE),
    "beta_prime": (y ** (a - 1) * (1 + y) ** (-a - b) / beta(a, b), "positive", TWO_POSITIVE),
    "generalised_gamma": (b / s**a * y ** (a - 1) * exp(-((y / s) ** b)) / gamma(a / b), "positive", {s: "log", **TWO_POSITIVE}),
    "rice": (y / s**2 * exp(-(y**2 + a**2) / (2 * s**2)) * besseli(0, y * a / s**2), "positive", {a: "log", s: "log"}),
    "generalised_pareto": ((1 + c * y / s) ** (-1 / c - 1) / s, "positive", {s: "log", c: "identity"}),
    "extreme_value": ((1 + c * z) ** (-1 / c - 1) * exp(-((1 + c * z) ** (-1 / c))) / s, "real", {**LOCATION_SCALE, c: "identity"}),
    "gumbel": (exp(-z - exp(-z)) / s, "real", LOCATION_SCALE),
    "logistic": (1 / (4 * s * cosh(z / 2) ** 2), "real", LOCATION_SCALE),
    "cauchy": (s / (pi * (s**2 + (y - m) ** 2)), "real", LOCATION_SCALE),
    "skew_normal": (2 / s * normal_pdf(z) * normal_cdf(a * z), "real", {**LOCATION_SCALE, a: "identity"}),
    "normal_truncated": (normal_pdf(z) / (s * (1 - normal_cdf(-m / s))), "positive", LOCATION_SCALE),
    "normal_rounded": (normal_cdf((y + HALF - m) / s) - normal_cdf((y - HALF - m) / s), sp.S.Integers, LOCATION_SCALE),
    "normal_folded": ((normal_pdf(z) + normal_pdf((y + m) / s)) / s, "positive", LOCATION_SCALE),
    "exponential_normal": (a / 2 * exp(a / 2 * (2 * m + a * s**2 - 2 * y)) * erfc((m + a * s**2 - y) / (sqrt(2) * s)), "real", {**LOCATION_SCALE, a: "log"}),
    "johnson_su": (a / (s * sqrt(1 + z**2)) * normal_pdf(a * sp.asinh(z)), "real", {**LOCATION_SCALE, a: "log"}),
    "von_mises": (exp(a * cos(y - m)) / (2 * pi * besseli(0, a)), sp.Interval(-pi, pi), {m: "identity", a: "log"}),
    "kumaraswamy": (a * b * y ** (a - 1) * (1 - y**a) ** (b - 1), "unit", TWO_POSITIVE),
    "logit_normal": (normal_pdf((log(y / (1 - y)) - m) / s) / (s * y * (1 - y)), "unit", LOCATION_SCALE),
    "simplex": (exp(-((y - m) ** 2) / (2 * s * y * (1 - y) * m**2 * (1 - m) ** 2)) / sqrt(2 * pi * s * (y * (1 - y)) ** 3), "unit", {m: "logit", s: "log"}),
    "beta_binomial": (binomial(n, y) * beta(y + m * s, n - y + (1 - m) * s) / beta(m * s, (1 - m) * s), "count", {m: "logit", s: "log"}, {"known": {n: "positive count"}, "where": y <= n}),
    "beta_geometric": (beta(a + 1, b + y) / beta(a, b), "count", TWO_POSITIVE),
    "generalised_poisson": (a * (a + b * y) ** (y - 1) * exp(-a - b * y) / factorial(y), "count", {a: "log", b: "logit"}),
    "negative_binomial_linear": (negative_binomial(m, m / a), "count", {m: "log", a: "log"}),
    "negative_binomial_truncated": (negative_binomial(m, a) / (1 - (a / (a + m)) ** a), "positive count", {m: "log", a: "log"}),
    "negative_binomial_inflated": (w * sp.KroneckerDelta(y, 0) + (1 - w) * negative_binomial(m, a), "count", {m: "log", a: "log", w: "logit"}),
    "discrete_weibull": (p ** (y**b) - p ** ((y + 1) ** b), "count", {p: "logit", b: "log"}),
    "poisson_mixture": (w * poisson(a) + (1 - w) * poisson(b), "count", {**TWO_POSITIVE, w: "logit"}),
    "normal_mixture": ((w * normal_pdf(z) + (1 - w) * normal_pdf((y - a) / s)) / s, "real", {**LOCATION_SCALE, a: "identity", w: "logit"}),
    "exponential_mixture": (w * a * exp(-a * y) + (1 - w) * b * exp(-b * y), "positive", {**TWO_POSITIVE, w: "probit"}),
    "weibull_cure": (((1 - w) * b / a * (y / a) ** (b - 1) * exp(-((y / a) ** b))) ** d * (w + (1 - w) * exp(-((y / a) ** b))) ** (1 - d), "positive", {**TWO_POSITIVE, w: "logit"}, EVENT),
    "three_classes": (Piecewise((1, Eq(y, 0)), (a, Eq(y, 1)), (b, True)) / (1 + a + b), sp.Range(3), TWO_POSITIVE),
    "ordered_logit": (Piecewise((expit(-m), Eq(y, 0)), (expit(a - m) - expit(-m), Eq(y, 1)), (1 - expit(a - m), True)), sp.Range(3), {m: "identity", a: "log"}),
    "ordered_probit": (Piecewise((normal_cdf(-m), Eq(y, 0)), (normal_cdf(a - m) - normal_cdf(-m), Eq(y, 1)), (1 - normal_cdf(a - m), True)), sp.Range(3), {m: "identity", a: "log"}),
    "occupancy": ((w * p) ** y * (1 - w * p) ** (1 - y), "binary", {p: "probit", w: "logit"}),
}
# fmt: on
HANDBOOK = ONE_SLOT | MANY_SLOTS

_PROVED_CONCAVE = """
    link_loglog link_tanh link_erf link_exp_ratio link_gudermannian link_aranda_ordaz link_aranda_ordaz_root
    link_scobit link_log link_pooled_tests bernoulli_sum poisson_softplus poisson_identity poisson_truncated_expm1
    geometric_mean geometric_cloglog negative_binomial_known_size poisson_lindley lindley rayleigh half_cauchy
    pareto exponential_censored exponential_truncated logistic_location secant_location gumbel_location
    normal_truncated_location rasch_three_scores three_classes binomial_truncated
"""
_UNDECIDED = "link_power_probit poisson_sqrt yule_simon"
VERDICTS = dict.fromkeys(HANDBOOK, "not concave") | dict.fromkeys(_PROVED_CONCAVE.split(), "concave")
VERDICTS |= dict.fromkeys(_UNDECIDED.split(), "unknown")


def declare(name):
    density, support, links, *options = HANDBOOK[name]
    return gg.Family(name, density=density, response=y, support=support, links=links, **(options[0] if options else {}))
