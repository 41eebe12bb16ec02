"""Tables of the terms whose coefficients say little one by one: absorbed factors, random effects and smooths."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from glmgen.formula.roles import Role
from glmgen.inference.estimate import Estimate
from glmgen.inference.methods import Smooth

if TYPE_CHECKING:
    import pandas as pd


def absorbed_effects(estimate: Estimate) -> "dict[str, pd.Series]":
    import pandas as pd

    found, terms = {}, estimate.recipe.terms or ()
    for slot, term, span in estimate.recipe.placed_terms:
        if term.role is Role.ABSORBED:
            grouping, effects = terms[slot].variables[term.variables[-1]], estimate.coef[span]
            prefix = f"{estimate.family.parameter_names[slot]}." if slot else ""
            found[prefix + grouping.name] = pd.Series(
                np.where(np.isnan(effects), 0.0, effects), grouping.index(), name="effect"
            )
    return found


def random_effects(estimate: Estimate) -> "dict[str, pd.DataFrame]":
    import pandas as pd

    found, terms = dict[str, pd.DataFrame](), estimate.recipe.terms or ()
    for slot, term, span in estimate.recipe.placed_terms:
        if term.role is Role.RANDOM:
            grouping, (names, places) = terms[slot].variables[term.variables[-1]], terms[slot].by_group(term)
            prefix = f"{estimate.family.parameter_names[slot]}." * (slot > 0)
            table = pd.DataFrame(estimate.coef[span][places], grouping.index(), [prefix + name for name in names])
            found[grouping.name] = pd.concat([found.get(grouping.name), table], axis=1)
    return found


def variance_components(estimate: Estimate) -> "pd.DataFrame":
    import pandas as pd

    every = estimate.variances
    index = pd.MultiIndex.from_tuples([x[:3] for x in every], names=["parameter", "group", "term"])
    table = pd.DataFrame([[x.sd, x.lower, x.upper] for x in every], index, ["sd", "lower", "upper"], float)
    for k in range(max((len(x.correlations) for x in every), default=0)):
        table["correlation" + f"_{k + 1}" * (k > 0)] = [[*x.correlations, *[np.nan] * (k + 1)][k] for x in every]
    return table


def smooths(estimate: Estimate) -> "pd.DataFrame":
    import pandas as pd

    every = estimate.smooths
    index = pd.Index([x.name for x in every], name="term")
    rows = [[x.edf, x.test[0], x.statistic, x.test[2]] for x in every]
    return pd.DataFrame(rows, index, pd.Index(["edf", "df", "statistic", "p"], name=name_of_test(every)), float)


def name_of_test(smooths: Sequence[Smooth]) -> str:
    return "F" if any(smooth.df_resid < np.inf for smooth in smooths) else "Chi-squared"


def smoothness(estimate: Estimate) -> "pd.Series":
    import pandas as pd

    found = {}
    for smooth in estimate.smooths:
        for number, sp in enumerate(smooth.sp or [np.nan], 1):
            found[f"{smooth.name} {number}" if len(smooth.sp) > 1 else smooth.name] = sp
    return pd.Series(found, name="sp", dtype=float)
