"""Which solver and curvature a model's shape gets, and why. No choice rests on a timing, so results are repeatable."""

from functools import cached_property

from glmgen.expander import Likelihood, subsets
from glmgen.expander.memory import hessian_fits
from glmgen.expander.subsets import factorisation_cost, has_blocks, hessian_cost, pilot_size, row_width
from glmgen.solve.settings import Settings

# The centred diagonal takes about so many steps to show its rate.
TRIAL_STEPS = 4
# With fewer entries or columns, a whole fit by Newton's method takes a few milliseconds.
_FEWEST_ENTRIES, _FEWEST_COLUMNS = 200_000, 50

_CURVATURES = {
    "auto": "a dense Hessian, by Cholesky's factor, or by QR where it is ill conditioned",
    "cholesky": "a dense Hessian, by Cholesky's factor",
    "lu": "a dense Hessian, by LU",
    "qr": "QR of the weighted design",
    "sparse": "a sparse Hessian, by LU",
    "cg": "conjugate gradients, with no Hessian formed",
    "blocks": "the largest factor's block is eliminated, and the rest is dense",
}


class Plan:
    """For a likelihood; or, with None and a size, for an objective that has no rows."""

    def __init__(self, model: Likelihood | None, size: int = 0) -> None:
        self._model = model
        self._size = size if model is None else model.size

    @property
    def is_narrow(self) -> bool:
        """Whether a dense Hessian is cheap, whatever the design."""
        return self._size <= subsets.MOST_DENSE

    @cached_property
    def uses_blocks(self) -> bool:
        """Whether most columns are those of large factors, which are eliminated."""
        return has_blocks(self._model)

    @property
    def factorises_by_blocks(self) -> bool:
        """The same, where the exact curvature must be had even though the factors are tangled."""
        return has_blocks(self._model, even_if_tangled=True)

    @cached_property
    def is_too_wide(self) -> bool:
        """Whether to do without a dense Hessian."""
        if self.is_narrow:
            return False
        is_sparse = self._model is not None and row_width(self._model)[1]
        return is_sparse or not hessian_fits(self._size)

    @property
    def has_dense_hessian(self) -> bool:
        return not (self.uses_blocks or self.is_too_wide)

    @property
    def pilot_cost(self) -> float:
        """Of the pilot's Hessian and its factorisation, in passes over all the rows."""
        model = self._model
        assert model is not None
        if self.uses_blocks:
            return hessian_cost(model)
        if not model.is_local:
            return 0.0
        share = min(pilot_size(model) / model.n_rows, 1.0)
        return share * hessian_cost(model) + factorisation_cost(model)

    @cached_property
    def starts_on_the_diagonal(self) -> bool:
        """Whether trial steps with no Hessian cost less than two pilots."""
        model = self._model
        if model is None or model.size < _FEWEST_COLUMNS or model.n_rows < 2 * model.size:
            return False
        entries, is_sparse = row_width(model)
        if model.n_rows * entries < _FEWEST_ENTRIES:
            return False
        # With factors, the diagonal is itself several passes' work.
        return self.pilot_cost > (3 * TRIAL_STEPS if is_sparse else TRIAL_STEPS / 2)

    @property
    def has_cheap_steps(self) -> bool:
        return self.has_dense_hessian and not self.starts_on_the_diagonal

    def linear_solver(self, settings: Settings) -> str:
        solver, method = settings.linear_solver, settings.method
        if solver in ("auto", "cholesky") and method != "newton-cg" and self.uses_blocks:
            return "blocks"
        if solver == "auto" and (method == "newton-cg" or (method != "newton" and self.is_too_wide)):
            return "cg"
        return solver

    def warm_start(self, settings: Settings) -> str | None:
        """The curvature of the L-BFGS steps that come before Newton's: "wide", "diagonal" or "pilot"; or None."""
        if settings.method != "auto":
            return None
        solver = self.linear_solver(settings)
        if solver == "cg" and self.is_too_wide:
            return "wide"
        if self._model is None or solver in ("qr", "sparse", "cg"):
            return None
        if self.starts_on_the_diagonal:
            return "diagonal"
        cost, rows, n_rows = hessian_cost(self._model), pilot_size(self._model), self._model.n_rows
        pays = n_rows >= 3 * rows and (cost - 1) * n_rows > 1.5 * cost * rows
        return "pilot" if pays else None

    def describe(self, settings: Settings) -> list[str]:
        """A line for the shape, one for the curvature, and one for any warm start."""
        model = self._model
        assert model is not None
        entries, is_sparse = row_width(model)
        storage = f"{'sparse' if is_sparse else 'dense'}, about {entries:.3g} stored in a row"
        place = "in memory" if model.is_local else "in Dask's partitions"
        solver = self.linear_solver(settings)
        lines = [
            f"Shape: {model.n_rows:,} rows {place}, and {model.size:,} columns ({storage}).",
            f"Curvature: {_CURVATURES[solver]}, {self._why(solver, settings)}.",
        ]
        if warm_start := self.warm_start(settings):
            curvature = "a sample's Hessian" if warm_start == "pilot" else "the Hessian's diagonal"
            cost = f"the whole Hessian costs about {hessian_cost(model):.2g} passes"
            lines.append(f"Warm start: L-BFGS on {curvature}, since {cost}.")
        return lines

    def _why(self, solver: str, settings: Settings) -> str:
        if solver == "blocks":
            return "since most columns are the levels of large factors"
        if settings.linear_solver != "auto" or settings.method == "newton-cg":
            return "as was asked"
        if solver == "cg":
            return f"since over {subsets.MOST_DENSE:,} columns are sparse, or too many for memory"
        return (
            f"since there are at most {subsets.MOST_DENSE:,} columns"
            if self.is_narrow
            else "since the columns are dense"
        )
