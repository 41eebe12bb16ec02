"""Every kind of fit, in every form, by every question: each cell is right, or is in the manual's table of refusals."""

import warnings

import numpy as np
import pytest
from bundles import Exported
from nets.identities import AS_FITTED, BY_NAME, FORMS, compared, data_of, listed_words, plain_outcomes, words_of
from nets.questions import QUESTIONS
from numpy.testing import assert_allclose

import glmgen as gg
from glmgen.fitting.fit import estimate_of
from glmgen.formula.roles import Role
from glmgen.inference.methods import METHODS, Conventions

# The marginal likelihood stops within a thousandth of a standard error, and the others much nearer.
TIGHT, LOOSE = 2e-6, 2e-3
STALE = "docs/refusals.md is stale: run `make refusals`"


def cells():
    """`make test` takes a diagonal, in which each kind and each form occurs."""
    for row, name in enumerate(BY_NAME):
        for column, form in enumerate(FORMS):
            is_quick = (row - column) % len(FORMS) == 0 and not name.startswith("quantile ")
            yield pytest.param(name, form, marks=() if is_quick else pytest.mark.slow)


def fitted(name):
    return BY_NAME[name].fit(data_of(name)[0])


@pytest.mark.parametrize("name", BY_NAME)
def test_no_answer_is_nan_without_a_word(name):
    silent = [question for question, own in plain_outcomes(name).items() if not own.word and np.isnan(own.answer).any()]
    # The summary says why an elastic net has no errors, and a quasi family no likelihood.
    estimate = estimate_of(fitted(name))
    explained = {"errors", "p values"} if estimate.method.name == "elastic net" else set()
    explained |= {"criteria"} if estimate.method.conventions is Conventions.QUASI else set()
    assert set(silent) == explained
    assert words_of(name, AS_FITTED) == listed_words(name, AS_FITTED), STALE


@pytest.mark.parametrize(("name", "form"), list(cells()))
def test_a_form_answers_as_the_plain_fit_does(name, form):
    pairs, is_marginal = compared(name, form), estimate_of(fitted(name)).method.name == "marginal"
    wrong = {}
    for question, (found, wanted) in pairs.items():
        if found.answer is None or wanted.answer is None:
            continue
        tolerance = QUESTIONS[question].tolerance or (LOOSE if is_marginal else TIGHT)
        slack = tolerance * np.median(np.abs(np.nan_to_num([*wanted.answer, 1e-3])))
        is_right = found.answer.shape == wanted.answer.shape
        if not (is_right and np.allclose(found.answer, wanted.answer, tolerance, slack, equal_nan=True)):
            wrong[question] = found.answer[:8], wanted.answer[:8]
    assert wrong == {}
    assert words_of(name, form, pairs) == listed_words(name, form), STALE


@pytest.mark.parametrize("name", BY_NAME)
@pytest.mark.parametrize("random", [True, "average"])
def test_a_cdf_never_falls_and_a_quantile_inverts_it(name, random):
    fit, (data, new) = fitted(name), data_of(name)
    values = np.unique(np.quantile(data[BY_NAME[name].response], np.linspace(0, 1, 12), method="nearest")).tolist()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*only a loss")
        if plain_outcomes(name)["tails"].answer is None:
            with pytest.raises(gg.DataError):
                fit.cdf(values, new, random=random)
            return
        cdf = fit.cdf([values[0] - 5, *values, values[-1] + 500], new, random=random)
        median = fit.quantile(0.5, new, random=random)
        below, at = (fit.cdf(median - gap, new, random=random) for gap in (1e-4, 0))
    assert (np.diff(cdf) >= 0).all() and (cdf[:, 0] < 0.01).all() and (cdf[:, -1] > 0.99).all()
    assert (below < 0.5).all() and (at > 0.5 - 1e-7).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", BY_NAME)
@pytest.mark.filterwarnings("ignore:.*only a loss")
def test_exported_equals_live(name, tmp_path):
    fit, new = fitted(name), data_of(name)[1]
    model = Exported(fit, tmp_path)
    status, _, parameters, mean = model.score(new)
    assert status == 0
    assert_allclose(np.c_[parameters, mean], np.c_[fit.predict(new, "parameters"), fit.predict(new)], rtol=1e-9)
    if hasattr(model.library, "model_score_stderr"):
        assert_allclose(model.score(new, "model_score_stderr")[3], fit.predict(new, stderr=True)[1], rtol=1e-7)
    if hasattr(model.library, "model_score_quantile"):
        status, quantiles = model.quantile(0.8, new)
        is_given = ~np.isnan(quantiles)
        assert (status == 0) == is_given.all() and is_given[:2].all() != (
            plain_outcomes(name)["quantiles"].answer is None
        )
        if is_given.any():
            assert_allclose(quantiles[is_given], fit.quantile(0.8, new)[is_given], rtol=1e-7)


def test_the_kinds_have_every_method_every_convention_and_every_role():
    estimates = [estimate_of(fitted(name)) for name in BY_NAME]
    assert {estimate.method.name for estimate in estimates} == set(METHODS)
    assert {estimate.method.conventions for estimate in estimates} == set(Conventions)
    assert {role for role in Role if any(estimate.recipe.has_role(role) for estimate in estimates)} == set(Role)
