"""Draws from a posterior, and their diagnostics."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from glmgen.arrays import Array
from glmgen.optional import require
from glmgen.pickling import recorded_fields

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Draws:
    """What `sample` returns. The diagnostics come from ArviZ.

    Attributes:
        draws: The coefficients, of shape (chains, draws, K).
        acceptance: The share of proposals accepted after the warm-up, of shape (chains, blocks).
        indefinite: The share of updates at which the Hessian was not negative definite.
        names: A label for each coefficient.
    """

    draws: Array
    acceptance: Array
    indefinite: float
    names: list[str]

    __reduce__ = recorded_fields

    def ess(self) -> Array:
        """Each coefficient's bulk effective sample size."""
        return self._for_each(require("arviz", "bayes").ess)

    def rhat(self) -> Array:
        """Each coefficient's rank-normalised split R-hat. Above 1.01, the chains do not yet agree."""
        return self._for_each(require("arviz", "bayes").rhat)

    def table(self, diagnostics: bool = False) -> "pd.DataFrame":
        """Posterior means, standard deviations and central 95% intervals; with `diagnostics`, ESS and R-hat too."""
        import pandas as pd

        pooled = self.draws.reshape(-1, self.draws.shape[2])
        lower, upper = np.quantile(pooled, [0.025, 0.975], axis=0)
        columns = {"mean": pooled.mean(axis=0), "sd": pooled.std(axis=0), "lower": lower, "upper": upper}
        return pd.DataFrame(columns | ({"ess": self.ess(), "rhat": self.rhat()} if diagnostics else {}), self.names)

    def to_arviz(self) -> Any:
        """The draws in ArviZ's own container, as the variable `beta`."""
        arviz = require("arviz", "bayes")
        convert = getattr(arviz, "convert_to_datatree", None) or arviz.convert_to_inference_data
        return convert({"beta": self.draws}, coords={"coefficient": self.names}, dims={"beta": ["coefficient"]})

    def __repr__(self) -> str:
        chains, draws, size = self.draws.shape
        return f"<Draws: {chains} chains of {draws}, {size} coefficients, {self.acceptance.mean():.0%} accepted>"

    def _for_each(self, diagnostic: Any) -> Array:
        return np.array([float(diagnostic(self.draws[:, :, k])) for k in range(self.draws.shape[2])])
