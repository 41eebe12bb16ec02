"""A table of several fits."""

from typing import TYPE_CHECKING

import numpy as np

from glmgen.errors import DataError, GlmgenWarning, warn
from glmgen.fitting.fit import Fit
from glmgen.fitting.holder import estimate_of
from glmgen.inference.criterion import criterion_of, require_comparable

if TYPE_CHECKING:
    import pandas as pd


def compare(*fits: Fit, **named: Fit) -> "pd.DataFrame":
    """A row for each fit to the same observations, with its criteria and its Akaike weight.

    A fit that is given by keyword is labelled by that, and any other by its family and formula.
    """
    import pandas as pd

    every = [*fits, *named.values()]
    if not every or not all(isinstance(fit, Fit) for fit in every):
        raise DataError("compare takes fits, as in compare(small, large) or compare(poisson=one, binomial=other)")
    estimates = [estimate_of(fit, "fingerprint") for fit in every]
    if any(criterion_of(estimate).likelihood == "quasi" for estimate in estimates):
        warn(GlmgenWarning("a quasi family has no likelihood, so its criteria are NaN. Use lr_test or anova."))
    for other in estimates[1:]:
        require_comparable(estimates[0], other)
    texts = [
        [terms.text for slot, terms in enumerate(x.recipe.terms or ()) if terms.variables or slot == 0]
        for x in estimates
    ]
    labels = [
        f"{x.family.name}: {', '.join(own) or 'matrices'}"
        for x, own in zip(estimates[: len(fits)], texts, strict=False)
    ]
    rows = [[x.n_parameters, x.loglik, x.aic, x.bic] for x in estimates]
    table = pd.DataFrame(rows, pd.Index([*labels, *named], name="model"), ["df", "loglik", "aic", "bic"])
    table["delta_aic"] = table.aic - table.aic.min()
    return table.assign(weight=(odds := np.exp(-table.delta_aic / 2)) / odds.sum())
