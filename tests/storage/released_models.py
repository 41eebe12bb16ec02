"""Run under an earlier release, this writes its models and what they answered to a folder."""

import contextlib
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from samples import mixed

import glmgen as gg

DATA = mixed(120).assign(twin=lambda d: 2 * d.x, **{"a b": lambda d: d.z**2})
DATA["short"] = np.float32(DATA.w / 10)
DATA.loc[3, "z"] = np.nan
X = np.c_[np.ones(120), DATA.x]
LIMIT = 1.5
IS_FIRST = not hasattr(gg, "ElasticNet")
PENALISED = ("lasso", "jeffreys", "smooth", "random", "absorbed")


def models():
    import dask.array as da
    import dask.dataframe as dd

    from glmgen.sklearn import GLMClassifier

    parts = dd.from_pandas(DATA, npartitions=3)
    return {
        "meanings of its time": gg.fit(
            "poisson", "count ~ I((x > 0) + (z > 2)) + exp10(z / 3) + I(-(x > 1))" + " + I(~w)" * IS_FIRST, DATA),
        "lists and text": gg.fit("poisson", "count ~ w.isin([1] + [3]) + g.replace('a', 'b') + C(short)", DATA),
        "caret": gg.fit("poisson", "count ~ I(w ^ 2) + g.map({'a': 1, 'b': 2, 'c': 3})", DATA),
        "transforms": gg.fit(
            "poisson", "count ~ scale(`a b`) + C(g, contr.sum):poly(x, 2) + np.minimum(z, LIMIT) + offset(log(w))",
            DATA),
        "python": gg.fit("poisson", "count ~ np.sinc(x) + pd.cut(z, [0, 2, 4])", DATA, prior=gg.NormalPrior(0, 3)),
        "aliased": gg.glm("count ~ x + twin + z", DATA, family="quasipoisson", weights="w", freq_weights="event"),
        "shares": gg.glm("share ~ z", DATA, family="binomial", weights=DATA.w * (DATA.index > 2)),
        "dispersion": gg.glm("real ~ x * h", DATA, weights="w"),
        "Dask frame": gg.glm("share ~ scale(z) + g", parts, family="binomial", weights="w", offset=parts.x),
        "Dask arrays": gg.fit_matrix("poisson", da.from_array(X, (50, 2)), DATA["count"].to_numpy(), offset=0.5),
        "classifier": GLMClassifier().fit(X[:, 1:], DATA.h.astype(pd.CategoricalDtype(["low", "high"], ordered=True))),
        "objective": gg.expand("poisson", X, DATA["count"]) + gg.NormalPrior(),
        "solution": gg.maximize(gg.expand("poisson", X, DATA["count"])),
        "draws": gg.sample(gg.fit_matrix("poisson", X, DATA["count"]), 5, seed=0),
        "loss": gg.boosting.for_xgboost("poisson"),
    }  # fmt: skip


def penalised_models():
    """The first release had none of these."""
    return {
        "lasso": gg.fit("poisson", "count ~ x + z + g", DATA, penalty=gg.ElasticNet(0.02)),
        "jeffreys": gg.fit("bernoulli", "event ~ x + g", DATA, penalty="jeffreys"),
        "smooth": gg.fit("poisson", "count ~ s(z, k=5) + x", DATA),
        "random": gg.fit("gaussian", "real ~ x + (x | firm)", DATA),
        "absorbed": gg.fit("gaussian", "real ~ x", DATA, absorb="firm"),
    }


def answers(name, model, has_rows=True):
    if name in PENALISED:
        found = [model.coef, model.stderr, [model.loglik, model.aic, model.nobs], model.predict(DATA[5:9])]
        return np.concatenate([*found, model.smooths, model.variance_components[["sd", "lower", "upper"]]], axis=None)
    if not isinstance(model, gg.Fit):
        return {
            "classifier": lambda: model.predict_proba(X[:, 1:]),
            "objective": lambda: gg.maximize(model).coef,
            "solution": lambda: [*model.coef, model.trace[-1].value, model.converged],
            "draws": lambda: model.table(),
            "loss": lambda: model.objective([1.0], [0.3]),
        }[name]()
    found = [model.coef, model.stderr, [model.aic, model.nobs, model.deviance, model.null_deviance]]
    found += model.predict(X if name == "Dask arrays" else DATA[5:9], offset=0.0, stderr=True)
    if has_rows:
        found.append(model.cov("HC1"))
    if has_rows and "Dask" not in name:
        found += [model.cov(cluster=DATA.firm.to_numpy()), model.residuals("pearson"), model.predict()]
    return np.concatenate(found, axis=None)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    (folder / "source").write_text(gg.__file__)
    for name, model in (models() | ({} if IS_FIRST else penalised_models())).items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
        np.save(folder / f"{name}.pickle.npy", np.asarray(answers(name, model), float))
        with contextlib.suppress(AttributeError, gg.DataError):
            model.save(folder / f"{name}.json")
            np.save(folder / f"{name}.json.npy", answers(name, model, has_rows=False))
