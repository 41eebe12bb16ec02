"""Recognise exponential families."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, lru_cache

import sympy as sp

from glmgen.compiler.oracle.probes import data_rows
from glmgen.compiler.problem import substitute
from glmgen.compiler.rewriting.factoring import polynomial_size
from glmgen.compiler.rewriting.readable import MathPrinter
from glmgen.model.catalogue import as_family
from glmgen.model.family import Family, declared_expression, problem_of
from glmgen.model.links import quick_solutions

_MAX_OPERATIONS = 300
_MAX_POWER = 4


@dataclass(frozen=True, repr=False, eq=False)
class ExponentialFamily:
    """The form log p(y) = (T(y)·θ - b(θ)) / a(φ) + c(y, φ). Expressions are in the family's own symbols.

    Attributes:
        statistic: T(y), which is y itself in a classical GLM.
        theta: The natural parameter θ.
        cumulant: b, in the family's parameter.
        dispersion: a(φ), which is 1 where `dispersion_parameter` is None.
        c: The terms without θ.
        mean: E[T].
        variance: Var[T] / a(φ), in the family's parameter.
    """

    statistic: sp.Expr
    theta: sp.Expr
    cumulant: sp.Expr
    dispersion: sp.Expr
    dispersion_parameter: sp.Symbol | None
    c: sp.Expr
    mean: sp.Expr
    variance: sp.Expr
    _parameter: sp.Symbol
    _samples: list[dict[sp.Symbol, sp.Expr]]

    @cached_property
    def b(self) -> sp.Lambda | None:
        """b as a function of θ, or None if that has no quick closed form."""
        return self._function_of("theta", self.theta, self.cumulant)

    @cached_property
    def variance_function(self) -> sp.Lambda | None:
        """V(μ), likewise."""
        return self._function_of("mu", self.mean, self.variance)

    @cached_property
    def canonical_link(self) -> sp.Lambda | None:
        """θ as a function of the mean, likewise."""
        return self._function_of("mu", self.mean, self.theta)

    def _function_of(self, name: str, inner: sp.Expr, outer: sp.Expr) -> sp.Lambda | None:
        x, sample = sp.Dummy(), self._samples[0]
        if (inverse := _invert(self._parameter, inner, x, self._samples)) is None:
            return None
        body = _real_logs(outer.xreplace({self._parameter: inverse}), sample | {x: inner.xreplace(sample)})
        variable = sp.Symbol(name + "_" * (name in map(str, body.free_symbols)))
        return sp.Lambda(variable, (body if body.has(sp.log) else _tidy(body)).xreplace({x: variable}))

    def _rows(self) -> list[tuple[str, str, sp.Expr]]:
        def body(function: sp.Lambda | None, variable: str, otherwise: sp.Expr) -> sp.Expr:
            is_taken = variable in map(str, function.free_symbols if function else ())
            return otherwise if function is None else function(sp.Symbol(variable + "_" * is_taken))

        return [
            ("T(y)", "T(y)", self.statistic),
            ("θ", r"\theta", self.theta),
            ("b(θ)", r"b(\theta)", body(self.b, "theta", self.cumulant)),
            ("a(φ)", r"a(\phi)", self.dispersion),
            ("c(y, φ)", r"c(y, \phi)", self.c),
            ("mean μ", r"\mu", self.mean),
            ("V(μ)", r"V(\mu)", body(self.variance_function, "mu", self.variance)),
            ("canonical link", r"\text{canonical link}", body(self.canonical_link, "mu", self.theta)),
        ]

    def __repr__(self) -> str:
        return "\n".join(f"{label} = {value}" for label, _, value in self._rows())

    def _repr_latex_(self) -> str:
        rows = r" \\ ".join(f"{label} &= {MathPrinter().doprint(value)}" for _, label, value in self._rows())
        return rf"$$\begin{{aligned}}{rows}\end{{aligned}}$$"


@lru_cache(maxsize=256)
def statistics(family: Family) -> dict[sp.Expr, sp.Expr] | None:
    """Write the log-density as Σ T(y)·coefficient, keyed by T. None if the response and parameters do not separate."""
    return _statistics(family, declared_expression(family))


def split_by(family: Family, parameter: sp.Symbol) -> tuple[sp.Expr, sp.Expr]:
    """The factors of the density, or the terms of its log, that do not have a parameter, and those that do."""
    return declared_expression(family).as_independent(parameter, as_Add=family.density is None)


def _statistics(family: Family, declared: sp.Expr) -> dict[sp.Expr, sp.Expr] | None:
    declared = substitute(declared, {})
    if sp.count_ops(declared) > _MAX_OPERATIONS or declared.has(sp.Piecewise, sp.Abs):
        return None
    declared = declared.replace(lambda e: isinstance(e, sp.beta | sp.binomial), lambda e: e.rewrite(sp.gamma))
    logged = sp.expand_log(declared if family.density is None else sp.log(declared), force=True)
    # Splitting the log of a product of two negative factors leaves an iπ in one term and its opposite in another.
    sample = {key: value for parameter in family.parameters for key, value in _samples(family, parameter)[0].items()}
    logged = logged.xreplace({sp.I: 0}).replace(sp.log, lambda x: sp.log(-x if x.xreplace(sample).is_negative else x))
    if any(p.base.is_Add and p.exp.is_Integer and p.exp > _MAX_POWER for p in logged.atoms(sp.Pow)):
        return None
    coefficients: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for term in _expanded(logged):
        coefficient, statistic = term.as_independent(family.response, as_Add=False)
        if statistic.has(*family.parameters):
            return None
        coefficients[statistic] += coefficient
    return {sp.S.One: sp.S.Zero} | coefficients


def _expanded(e: sp.Expr) -> list[sp.Expr]:
    """Multiply out sums and squares, but not the arguments of functions, nor denominators."""
    if e.is_Add:
        return [term for part in e.args for term in _expanded(part)]
    if e.is_Mul or (e.is_Pow and e.base.is_Add and e.exp.is_Integer and e.exp > 0):
        products = [sp.S.One]
        for factor in e.args if e.is_Mul else [e.base] * int(e.exp):
            if len(products) > _MAX_OPERATIONS:
                return [e]
            products = [a * b for a in products for b in _expanded(factor)]
        return products
    return [sp.Mul(*map(sp.exp, _expanded(e.args[0])))] if isinstance(e, sp.exp) else [e]


def exponential_form(family: Family | str) -> ExponentialFamily | None:
    """Give a family's form with one natural parameter and at most a dispersion, or None if it has none."""
    return _recognise(as_family(family))


@lru_cache(maxsize=256)
def _recognise(family: Family) -> ExponentialFamily | None:
    for parameter in family.parameters if len(family.parameters) <= 2 else ():
        parts, rest = statistics(family), sp.S.Zero
        if parts is None:  # Only the part that has this parameter needs to separate.
            rest, own = split_by(family, parameter)
            parts, rest = _statistics(family, own), rest if family.density is None else sp.log(rest)
        if parts is None:
            continue
        phi = next((other for other in family.parameters if other != parameter), None)
        carriers = [statistic for statistic, c in parts.items() if statistic != 1 and c.has(parameter)]
        if len(carriers) != 1:
            continue
        fixed, moving = parts[carriers[0]].as_independent(parameter, as_Add=True)
        theta, precision = sp.factor_terms(moving).as_independent(phi, as_Add=False) if phi else (moving, sp.S.One)
        constant, normaliser = parts[sp.S.One].as_independent(parameter, as_Add=True)
        cumulant = sp.Add(*(-term / precision for term in sp.Add.make_args(normaliser)))
        if precision.has(parameter) or (phi and (cumulant.has(phi) or precision == 1)):
            continue
        others = (statistic * c for statistic, c in parts.items() if statistic not in (1, carriers[0]))
        c = sp.Add(rest, constant, fixed * carriers[0], *others)
        mean = _tidy(cumulant.diff(parameter) / theta.diff(parameter))
        variance, samples = _tidy(mean.diff(parameter) / theta.diff(parameter)), _samples(family, parameter)
        # A link may reach beyond the values that give a distribution.
        samples = [sample for sample in samples if variance.xreplace(sample).evalf().is_positive] or samples
        cumulant = _real_logs(cumulant, samples[0])
        return ExponentialFamily(
            carriers[0], theta, cumulant, 1 / precision, phi, c, mean, variance, parameter, samples
        )
    return None


@lru_cache(maxsize=256)
def is_least_squares(family: Family) -> bool:
    """Whether the first predictor is the mean of a statistic that is normal, with a variance from the second alone."""
    mean = family.parameters[0]
    if family.links[mean].name != "identity" or family.where is not None or (form := _recognise(family)) is None:
        return False
    if form.mean != mean or not form.variance.is_number or form.dispersion.has(*family.known):
        return False
    at_peak = (form.c + (form.statistic * form.theta - form.cumulant) / form.dispersion).subs(mean, form.statistic)
    return not any(
        sp.expand(at_peak.diff(scale)).has(family.response, *family.known) for scale in family.parameters[1:]
    )


def _tidy(e: sp.Expr) -> sp.Expr:
    """Cancel a small ratio."""
    if sp.count_ops(e) > _MAX_OPERATIONS:
        return e
    numerator, denominator = sp.fraction(sp.together(e))
    return sp.factor(numerator / denominator) if polynomial_size(numerator)[1] < 20 else e


def _samples(family: Family, parameter: sp.Symbol) -> list[dict[sp.Symbol, sp.Expr]]:
    """A few values in the parameter's range, each with a row of known data."""
    known = dict(zip(family.known, map(sp.Rational, data_rows(problem_of(family))[0][1:]), strict=True))
    values = (family.links[parameter].inverse(sp.Rational(tenths, 10)) for tenths in (3, 8, -6))
    return [known | {parameter: value} for value in values if value.is_real] or [known | {parameter: sp.S.Half}]


def _real_logs(e: sp.Expr, sample: dict[sp.Symbol, sp.Expr]) -> sp.Expr:
    """Split each log of a product into the logs of its factors, each with the sign that it has in the sample."""

    def split(argument: sp.Expr) -> sp.Expr:
        factors = (factor.as_base_exp() for factor in sp.Mul.make_args(_tidy(argument)))
        signed = ((-base if base.xreplace(sample).evalf().is_negative else base, power) for base, power in factors)
        return sp.Add(*(power * sp.log(base) for base, power in signed))

    return e.replace(sp.log, split)


def _invert(
    parameter: sp.Symbol, e: sp.Expr, value: sp.Symbol, samples: list[dict[sp.Symbol, sp.Expr]]
) -> sp.Expr | None:
    """Solve e = value for the parameter, and keep the root that is right at sample points."""
    samples = [sample | {value: e.xreplace(sample)} for sample in samples]
    samples = [sample for sample in samples if sample[value].evalf().is_real]
    for root in quick_solutions(e - value, parameter):
        errors = [abs((root - parameter).xreplace(sample).evalf()) for sample in samples]
        if errors and not root.has(sp.LambertW) and all(error.is_real and error < 1e-9 for error in errors):
            return root
    return None


def weights_repeat(family: Family) -> bool:
    """In R's log-likelihood, weights divide the dispersion if the variance is constant, and otherwise repeat a row."""
    form = exponential_form(family)
    return form is not None and form.variance.has(family.parameters[0])
