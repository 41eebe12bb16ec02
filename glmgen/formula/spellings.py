"""What each function is called in NumPy, pandas and R."""

import math

from formulaic.transforms import TRANSFORMS as FORMULAIC

from glmgen.formula.functions import NUMPY_NAMES

STATISTICS = ("min", "max", "mean", "median", "sum", "std", "var", "quantile")

# These outrank the caller's own functions of the same names.
RESERVED = frozenset({*FORMULAIC, "offset"})
CONTRASTS = {name: FORMULAIC[name] for name in ("Treatment", "Poly", "Sum", "Helmert", "Diff")} | {
    f"contr.{name}": getattr(FORMULAIC["contr"], name)
    for name in ("SAS", "custom", "diff", "helmert", "poly", "sum", "treatment")
}
CONSTANTS = {"TRUE": True, "FALSE": False, "pi": math.pi, "Inf": math.inf, "NA": math.nan}
NUMPY_CONSTANTS = {"np.pi": math.pi, "np.e": math.e, "np.inf": math.inf, "np.nan": math.nan}

# Each spelling's name among the elementwise functions.
ELEMENTWISE = {
    **{name: name for name in (*NUMPY_NAMES, "exp10", "logit", "expit")},
    **{f"np.{name}": name for name in NUMPY_NAMES},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **dict.fromkeys(("np.absolute", "np.fabs", "absolute", "fabs"), "abs"),
    **dict.fromkeys(("np.isnan", "isnan", "is.na", "pd.isna", "pd.isnull"), "is_missing"),
    **{"np.nan_to_num": "fill_missing", "np.around": "round", "np.remainder": "mod", "np.true_divide": "divide"},
    **{"ceiling": "ceil", "ifelse": "where", "pmin": "minimum", "pmax": "maximum", "pow": "power", "np.pow": "power"},
    **{"qlogis": "logit", "plogis": "expit", "c": "vector"},
    **{"as.numeric": "as_numeric", "as.double": "as_numeric", "as.integer": "as_integer"},
}
METHODS = {name: name for name in ("abs", "between", "clip", "isin", "round", "map", "replace")} | {
    **dict.fromkeys(("isna", "isnull"), "is_missing"),
    "fillna": "fill_missing",
    "pow": "power",
}
KEYWORDS = {"a_min": "lower", "min": "lower", "a_max": "upper", "max": "upper", "digits": "decimals", "nan": "value"}
CONVERSIONS = {
    **{name: name for name in ("int", "float", "bool", "str", "category")},
    **{"int64": "int", "np.int64": "int", "float64": "float", "np.float64": "float"},
    **{"as.character": "str", "as.logical": "bool"},
}
MARKINGS = {"C": "C", "factor": "factor", "as.factor": "factor", "ordered": "ordered", "relevel": "relevel"}
# NumPy divides a variance by n, where pandas and R divide by n - 1.
AGGREGATES: dict[str, tuple[str, dict[str, int]]] = {
    **{name: (name, {}) for name in STATISTICS if name != "std"},
    **{
        f"np.{nan}{name}": (name, {"ddof": 0} if name in ("std", "var") else {})
        for name in STATISTICS
        for nan in ("", "nan")
    },
    "sd": ("std", {}),
    "len": ("size", {}),
    "length": ("size", {}),
}

ADVICE = {
    "Surv": "It stands only before the ~, as in Surv(time, event) ~ x.",
    "cbind": "It stands only before the ~, as in cbind(successes, failures) ~ x.",
    "cut": "Write C(np.digitize(x, [10, 20])), or pd.cut(x, […]) with pandas imported as pd.",
    "interaction": "Write a:b.",
    "paste": "Write I(a + b) to join text.",
    "strata": "To let another parameter depend on a factor, use formulas=.",
    "cluster": "Give cluster= to summary(), table() or cov().",
    "rank": "Write x.rank().",
    **dict.fromkeys(("lo", "pb", "ps", "pspline"), "For a smooth curve, write s(x)."),
    "t2": "Write te(x, z).",
    **dict.fromkeys(("rcs", "nsk"), "Write ns(x, df=4)."),
}
