"""A family's moments, cdf and quantiles, row by row: in closed form where there is one, otherwise numerically."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import numpy as np
import sympy as sp

from glmgen.arrays import Array, Mask
from glmgen.compiler.vocabulary import uses_loops
from glmgen.distributions.closed_forms import closed_form
from glmgen.distributions.inversion import OfRows, by_bisection, by_counting, by_newton, least_double
from glmgen.distributions.measure import Measure, Statistics, evaluate_at
from glmgen.errors import DataError, DeclarationError, GlmgenError, RowError, renumbered
from glmgen.kernels.compiling import choose_backend, compile_quietly, compile_values
from glmgen.kernels.scoring import scoring_kernel
from glmgen.model.exponential import exponential_form
from glmgen.model.family import Family, split_where
from glmgen.model.features import point_masses, uncensored
from glmgen.model.tails import cdf_formula
from glmgen.runtime.kernel import CONSTANT_MODE, Kernel

Known = Mapping[str, Any]
_ROWS_AT_ONCE, _COUNTED_AT_ONCE, _CHECKED_ROWS = 4_000, 4_000, 20
_MOST_TERMS = 8
_TOLERANCE = 1e-6
# Stand-ins for infinity, of which the later ones serve where a formula has no value at the first.
_FAR_VALUES = (1e300, 1e30, 1e8)


@lru_cache(maxsize=256)
def distribution(family: Family) -> "Distribution":
    return Distribution(uncensored(family))


class Distribution:
    """Every method takes predictors u of shape (n, J). A row with a NaN predictor gives NaN."""

    def __init__(self, family: Family) -> None:
        self._family = family
        self._cdf = cdf_formula(family)
        self._closed_form = cache(partial(closed_form, family))

    def parameters(self, u: Array) -> Array:
        return np.column_stack(self._links(u, None, {})[:: 1 + u.shape[1]])

    def parameter_slopes(self, u: Array) -> Array:
        """Give each parameter's derivative in its own slot."""
        return np.column_stack(self._links(u, None, {})[1 :: 2 + u.shape[1]])

    def predictors(self, parameters: Array) -> Array:
        """Apply the links. The result is NaN or infinite for a value outside a link's range."""
        with np.errstate(all="ignore"):
            return np.column_stack([link(values) for link, values in zip(self._forward, parameters.T, strict=True)])

    def first_predictor(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._forward[0](values)

    def mean(self, u: Array, known: Known) -> Array:
        if (formula := self.formulas["mean"]) is not None:
            return self._defined("mean", self._closed_form(formula)(u, None, known)[0], u)
        return self._expect("mean", u, known, lambda rows, y, _: [y])[:, 0]

    def mean_gradient(self, u: Array, known: Known) -> Array:
        """Give the mean's derivative in each slot, which is E[y·g]."""
        if (formula := self.formulas["mean"]) is not None:
            return np.column_stack(self._closed_form(formula, True)(u, None, known)[1:])
        mean, slots = self.mean(u, known), u.shape[1]
        return self._expect("mean", u, known, lambda rows, y, d: [(y - mean[rows]) * g for g in d[:slots]], order=2)

    def variance(self, u: Array, known: Known) -> Array:
        if (formula := self.formulas["variance"]) is not None:
            return self._defined("variance", self._closed_form(formula)(u, None, known)[0], u)
        if self._family.working:  # Its `mean` is what it estimates, which need not be its density's mean.
            mean = self._expect("variance", u, known, lambda rows, y, _: [y])[:, 0]
        else:
            mean = self.mean(u, known)
        return self._expect("variance", u, known, lambda rows, y, _: [(y - mean[rows]) ** 2])[:, 0]

    def expected_hessian(self, u: Array, known: Known) -> Array:
        (count, slots), (j, k) = u.shape, np.tril_indices(u.shape[1])
        if kernel := scoring_kernel(self._family):
            columns = [np.broadcast_to(known[name], count) for name in self._family.known_names]
            lower = np.column_stack(kernel.columns(2, [*u.T, np.ones(count), *columns])[1 + slots :])
        else:
            lower = -self._expect("expected information", u, known, _outer_products(j, k), order=1)
        hessian = np.empty((count, slots, slots))
        hessian[:, j, k] = hessian[:, k, j] = lower
        return hessian

    def cdf(self, y: Any, u: Array, known: Known) -> Array:
        support, y = self._family.support, np.broadcast_to(np.asarray(y, float), len(u))
        y = np.floor(y) if support.discrete and not support.values else y
        if self._cdf is None:
            return np.exp(self._log_tails("cdf", y, u, known)[0])
        inside = self._formula_cdf(y, u, known).clip(0, 1)
        is_below, is_above = self._outside(y, known)
        if len(rows := np.flatnonzero(np.isnan(inside) & ~is_below & ~is_above & ~np.isnan(u).any(axis=1))):
            some = {name: np.broadcast_to(x, len(u))[rows] for name, x in known.items()}
            inside[rows] = self._beyond_the_ends(y[rows], u[rows], some)
        return self._defined(
            "cdf",
            np.select([is_below, is_above], [0.0, 1 - self._mass_at_infinity(y, u, known)], inside),
            np.where(np.isnan(y)[:, None], np.nan, u),
        )

    def _mass_at_infinity(self, y: Array, u: Array, known: Known) -> Array | float:
        """The share that never fails, in the rows where y is infinite, and 0 in the others."""
        return np.where(y == np.inf, self.never_failing(u, known), 0.0) if (y == np.inf).any() else 0.0

    def _outside(self, y: Array, known: Known) -> tuple[Mask, Mask]:
        """The values below a row's range, and those at its top or above. A formula need not hold for either."""
        support = self._family.support
        is_below, is_above = y < support.low if support.includes_low else y <= support.low, y >= support.high
        for names, holds, is_lower in self._bounds:
            if all(name in known for name in names):
                is_beyond = ~holds(y, *(known[name] for name in names)) & ~np.isnan(y)
                is_below, is_above = (is_below | is_beyond, is_above) if is_lower else (is_below, is_above | is_beyond)
        return is_below, is_above

    @cached_property
    def _bounds(self) -> list[tuple[list[str], Callable[..., Mask], bool]]:
        """Those that `where` puts on the response: each one's known columns, its test, and whether it is below."""
        y, found = self._family.response, []
        for bound in sp.And.make_args(split_where(self._family)[0]):
            if (
                isinstance(bound, sp.Lt | sp.Le | sp.Gt | sp.Ge)
                and (slope := (bound.gts - bound.lts).diff(y)).is_nonzero
            ):
                symbols = sorted(bound.free_symbols - {y}, key=str)
                holds = sp.lambdify([y, *symbols], bound, ["scipy", "numpy"], dummify=True)
                found.append(([symbol.name for symbol in symbols], holds, bool(slope > 0)))
        return found

    def _beyond_the_ends(self, y: Array, u: Array, known: Known) -> Array:
        """A formula may have no value outside a support that moves, or may overflow. Any inner point tells the side."""
        inner, parameters = np.full(len(u), np.nan), self.parameters(u).T
        for guess in (*(k * x for k in (1, 1.001, 0.999) for x in parameters), 0, 1, -1, *10.0 ** np.r_[-9:10]):
            value = self._formula_cdf(np.broadcast_to(guess, len(u)), u, known)
            inner = np.where(np.isnan(inner) & (value > 0) & (value < 1), guess, inner)
            if not np.isnan(inner).any():
                break
        return np.where(np.isnan(inner), np.nan, y > inner)

    def log_survival(self, y: Array, u: Array, known: Known) -> Array:
        """Give log P(Y > y) from the tail itself, so that it is accurate where the cdf has rounded to 1."""
        found = np.full(len(u), np.nan) if self._log_tail is None else self._log_tail(u, y, known)[0]
        if np.any(cured := self._mass_at_infinity(y, u, known)):
            found = np.where(cured > 0, np.log(np.where(cured > 0, cured, 1)), found)
        if len(rows := np.flatnonzero(~np.isfinite(found))):
            some = {name: np.broadcast_to(x, len(u))[rows] for name, x in known.items()}
            with renumbered(rows.__getitem__):
                found[rows] = self._log_tails("upper tail", y[rows], u[rows], some)[1]
        return found

    @cached_property
    def _log_tail(self) -> Callable[..., list[Array]] | None:
        if self._cdf is None or self._family.support.discrete or self._cdf.has(sp.Piecewise):
            return None
        with suppress(DeclarationError):
            return compile_values(self._family, [sp.log(1 - self._cdf)])
        return None

    def never_failing(self, u: Array, known: Known) -> Array:
        """The share that the declared cdf never reaches, as that of a cure model does not."""
        shares = np.full(len(u), np.nan)
        if self._cdf is not None and self._family.support.high == np.inf:
            for y in _FAR_VALUES:
                shares = np.where(np.isnan(shares), 1 - self._formula_cdf(np.full(len(u), y), u, known), shares)
        return np.nan_to_num(shares).clip(0, 1)

    def _log_tails(self, what: str, y: Array, u: Array, known: Known) -> Array:
        """The lower and the upper."""
        u, logs = np.where(np.isnan(y)[:, None], np.nan, u), np.full((2, len(u)), np.nan)
        with np.errstate(all="ignore"):
            for rows, measure in self._measures(u, known):
                log_below, log_above, doubt = measure.tails(y[rows])
                log_total = np.logaddexp(log_below, log_above)
                self._require_one(what, np.exp(log_total), rows)
                logs[:, rows] = np.where(doubt <= _TOLERANCE, [log_below - log_total, log_above - log_total], np.nan)
        return self._defined(what, logs.T, u).T

    def quantile(self, q: Any, u: Array, known: Known) -> Array:
        q = np.broadcast_to(np.asarray(q, float), len(u))
        if not ((q > 0) & (q < 1)).all():
            raise DataError("a quantile's probability must be strictly between 0 and 1")
        with np.errstate(all="ignore"):
            if (result := self._inverted_cdf(q, u, known)) is not None:
                return result
            result = self._counted(q, u, known)
            for rows, measure in self._measures(np.where(np.isnan(result)[:, None], u, np.nan), known):
                result[rows], totals = measure.quantile(q[rows])
                self._require_one("quantile", totals, rows)
        return result

    def _counted(self, q: Array, u: Array, known: Known) -> Array:
        """A sample of the rows, with the extremes of every column, is left as NaN, so that its totals are checked."""
        family, result, rows = self._family, np.full(len(u), np.nan), np.flatnonzero(~np.isnan(u).any(axis=1))
        is_countable = family.support.discrete and np.isfinite(family.support.low)
        if not is_countable or len(rows) <= _CHECKED_ROWS or not set(known) >= set(family.known_names):
            return result
        table = np.column_stack([u, *(np.broadcast_to(known[name], len(u)) for name in family.known_names)])[rows]
        checked = np.r_[table.argmin(axis=0), table.argmax(axis=0), 0 : len(rows) : len(rows) // _CHECKED_ROWS]
        for start in range(0, len(rows), _COUNTED_AT_ONCE):
            some = slice(start, start + _COUNTED_AT_ONCE)
            log_mass = partial(_log_masses, family, self._kernel, table[some])
            result[rows[some]] = by_counting(log_mass, q[rows[some]], family.support)
        result[rows[checked]] = np.nan
        return result

    def _inverted_cdf(self, q: Array, u: Array, known: Known) -> Array | None:
        """None if there is no cdf, or if it misleads outside `where`, where it need not hold."""
        family, support, rows = self._family, self._family.support, np.flatnonzero(~np.isnan(u).any(axis=1))
        if self._cdf is None or support.values:
            return None
        result = np.full(len(u), np.nan)
        columns = {name: np.broadcast_to(x, len(u)) for name, x in known.items() if name in family.known_names}

        def of_rows(function: Callable[..., Array], chosen: Any) -> OfRows:
            def at(some: Any, y: Array) -> Array:
                places = slice(None) if len(some) == len(u) else chosen[some]
                return function(y, u[places], {name: x[places] for name, x in columns.items()})

            return at

        try:
            start = self._inner_point(u, columns)
            is_smooth = not (support.discrete or point_masses(family) or family.density is None)
            if is_smooth and len(columns) == len(family.known):
                cdf, log_density = (of_rows(function, rows) for function in (self._formula_cdf, self._log_density))
                result[rows] = by_newton(cdf, log_density, q[rows], start[rows], support, u[rows])
            left = rows[np.isnan(result[rows])]
            result[left] = by_bisection(of_rows(self.cdf, left), q[left], start[left], support.discrete)
            if family.where is not None and self._cdf.has(*family.known):
                family.check_data(result[rows], {name: x[rows] for name, x in columns.items()})
        except GlmgenError:
            if family.where is None:
                raise
            return None
        return result

    def _inner_point(self, u: Array, known: Known) -> Array:
        """The mean, where a formula gives one."""
        support, mean = self._family.support, self.formulas["mean"]
        low, high = support.low, support.high
        guess = (low + high) / 2 if np.isfinite(high - low) else np.clip(0.0, low + 1, high - 1)
        if mean is None or uses_loops(mean):
            return np.full(len(u), guess)
        values = self._closed_form(mean)(u, None, known)[0]
        return np.where((values > support.low) & (values < support.high), values, guess)

    def _formula_cdf(self, y: Array, u: Array, known: Known) -> Array:
        return self._closed_form(self._cdf)(u, y, known)[0]

    def _log_density(self, y: Array, u: Array, known: Known) -> Array:
        """NaN where it is in doubt."""
        kernel, inputs = self._kernel, [*u.T, y, *(known[name] for name in self._family.known_names)]
        return kernel.columns(0, inputs, None)[0] + kernel.columns(CONSTANT_MODE, inputs)[0]

    @property
    def _kernel(self) -> Kernel:
        return compile_quietly(self._family, choose_backend("auto"))[0]

    def _require_no_cure(self, what: str, totals: Array, rows: Any, u: Array, known: Known) -> None:
        if (is_short := totals < 1 - _TOLERANCE).any():
            row = rows[is_short.argmax()]
            share = self.never_failing(u[[row]], {name: np.broadcast_to(x, len(u))[[row]] for name, x in known.items()})
            if abs(totals[is_short.argmax()] + share[0] - 1) < _TOLERANCE:
                raise RowError(
                    f"the {what} of {self._family.name!r} is infinite or undefined in ",
                    row,
                    f", for a share of {share[0]:.3g} never fails. Ask for its survival or its quantiles.",
                )

    def _require_one(self, what: str, totals: Array, rows: Any) -> None:
        if not (is_one := abs(totals - 1) < _TOLERANCE).all():
            row = is_one.argmin()
            raise RowError(
                f"the {what} of {self._family.name!r} is missing: its density totals {totals[row]:.7g}, not 1, in ",
                rows[row],
                ". A censored row has no such total. Otherwise declare the whole density, or "
                "mean=, variance= and cdf=.",
            )

    def simulate(self, u: Array, known: Known, rng: np.random.Generator) -> Array:
        return self.quantile(rng.uniform(2.0**-53, 1, len(u)), u, known)

    @cached_property
    def formulas(self) -> dict[str, sp.Expr | None]:
        """The mean and variance as declared, or else from the exponential form, or as a sum over a few classes."""
        family = self._family
        mean, variance = family.mean, family.variance
        if None in (mean, variance) and (form := exponential_form(family)) and form.statistic == family.response:
            mean = form.mean if mean is None else mean
            variance = form.dispersion * form.variance if variance is None else variance
        if mean is None and family.working:  # A loss predicts what it estimates.
            mean = family.parameters[0]
        if mean is None and family.density is not None and family.where is None:
            classes = [sp.Rational(code) for code in family.support.classes(_MOST_TERMS)]
            masses = [family.density.xreplace({family.response: code}) for code in classes]
            mean = sum(map(sp.Mul, classes, masses)) / sum(masses) if classes else None
        return {"mean": mean, "variance": variance}

    @cached_property
    def _links(self) -> Callable[..., list[Array]]:
        return compile_values(self._family, self._family.parameters, gradients=True)

    @cached_property
    def _forward(self) -> list[Callable[[Array], Array]]:
        def solved(j: int) -> Callable[[Array], Array]:
            def inverse(u: Array) -> Array:
                return self.parameters(np.repeat(u[:, None], len(self._family.links), axis=1))[:, j]

            def link(values: Array) -> Array:
                sign = np.sign(np.diff(inverse(np.array([0.25, 0.5]))))
                low, high = (np.full(len(values), end) for end in (-700.0, 700.0))
                u = least_double(lambda rows, u: sign * inverse(u) >= sign * values[rows], low, high)
                return np.where(np.isclose(inverse(u), values, rtol=1e-8, atol=0) & (abs(u) < 699), u, np.nan)

            return link

        x, links = sp.Symbol("x"), enumerate(self._family.links.values())
        return [sp.lambdify(x, link.forward(x), ["scipy", "numpy"]) if link.forward else solved(j) for j, link in links]

    def _measures(self, u: Array, known: Known) -> Iterator[tuple[Any, Measure]]:
        family, usable = self._family, np.flatnonzero(~np.isnan(u).any(axis=1))
        if missing := [name for name in family.known_names if name not in known]:
            raise DataError(f"this needs the known column {missing[0]!r} of the family {family.name!r}")
        for start in range(0, len(usable), _ROWS_AT_ONCE):
            rows = usable[start : start + _ROWS_AT_ONCE]
            columns = {name: np.broadcast_to(known[name], len(u))[rows] for name in family.known_names}
            yield rows, Measure(family, self._kernel, u[rows], columns)

    def _expect(self, what: str, u: Array, known: Known, statistics: Statistics, order: int = 0) -> Array:
        result = None
        with np.errstate(all="ignore"):
            for rows, measure in self._measures(u, known):
                totals, doubt = measure.expect(partial(_renumbered, statistics, rows), order)
                self._require_no_cure(what, totals[:, 0], rows, u, known)
                self._require_one(what, totals[:, 0], rows)
                is_sure = (doubt <= _TOLERANCE * (1 + abs(totals).max(axis=1, keepdims=True))).all(axis=1)
                result = np.full((len(u), totals.shape[1] - 1), np.nan) if result is None else result
                result[rows[is_sure]] = (totals[:, 1:] / totals[:, :1])[is_sure]
        return np.full((len(u), 1), np.nan) if result is None else self._defined(what, result, u)

    def _defined(self, what: str, values: Array, u: Array) -> Array:
        undefined = np.isnan(values).reshape(len(u), -1 if len(u) else 0).any(axis=1) & ~np.isnan(u).any(axis=1)
        if undefined.any():
            row = int(undefined.argmax())
            at = ", ".join(
                map("{} = {:.4g}".format, self._family.parameter_names, self.parameters(u[row : row + 1])[0])
            )
            raise RowError(
                f"the {what} of {self._family.name!r} is infinite or undefined in ",
                row,
                f", where {at}; or, if it is not declared, its tail is too heavy to be summed",
            )
        return values


def _log_masses(family: Family, kernel: Kernel, table: Array, rows: Any, y: Array) -> Array:
    return evaluate_at(family, kernel, table[rows], y, 0)[0]


def _outer_products(j: Any, k: Any) -> Statistics:
    """Of the scores. Unlike -h, they give the information where the density has a kink."""
    return lambda rows, y, g: [g[a] * g[b] for a, b in zip(j, k, strict=True)]


def _renumbered(statistics: Statistics, rows: Any, among_them: Any, y: Array, derivatives: list[Array]) -> list[Any]:
    return statistics(rows[among_them], y, derivatives)


def expected_base(family: Family, backend: str) -> Callable[..., Any]:
    """A base function with E[h] in place of h: compiled where there is a closed form, else summed or integrated."""
    return scoring_kernel(family, backend) or partial(_scoring_numerically, family, compile_quietly(family, backend)[0])


def _scoring_numerically(
    family: Family, kernel: Kernel, u: Array, y: Array, known: Known, order: int
) -> tuple[Any, ...]:
    u = u.reshape(len(u), -1)
    f, g, _ = kernel(u, y, known, min(order, 1))
    return f, g, Distribution(family).expected_hessian(u, known) if order == 2 else None
