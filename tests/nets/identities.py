"""Forms of one model that must answer alike, and the outcome of each question in each."""

import pickle
import re
import tempfile
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from nets.questions import QUESTIONS, Case

import glmgen as gg
from benchmarks.kinds import FIXED, KINDS, covariates

TABLE = Path(__file__).parents[2] / "docs" / "refusals.md"
BY_NAME = {kind.name: kind for kind in KINDS}
AS_FITTED = "as fitted"
FORMS = {}


class Outcome(NamedTuple):
    """An answer, or None if it was refused; and what was said, if anything was."""

    answer: np.ndarray | None
    word: str | None


@cache
def data_of(name):
    """With counts of 1 to 3, and some new rows, one of which may be of a group that the fit does not see."""
    kind, random = BY_NAME[name], np.random.default_rng(7)
    data, effects = kind.data(random, groups=16, size=12)
    data["count"] = random.integers(1, 4, len(data))
    new = kind.with_responses(covariates(3, 1, random), effects[:3], random)
    if "absorb" not in kind.options:
        new.loc[2, "g"] = 99
    return data, new


def case_of(kind, data, new, extra=(), given=None, through=lambda fit: fit, ids=None, unit=1.0, **options):
    def refit(fixed):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the basis of")  # Repeated rows do follow their variable.
            return through(kind.fit(data if given is None else given, [*fixed, *extra], **options))

    return Case(refit(FIXED), refit, new, data.id.to_numpy() if ids is None else ids, unit)


def form(function):
    """Each gives a case, and the plain one that it must equal: None stands for the kind's own."""
    FORMS[function.__name__.replace("_", " ")] = function
    return function


@form
def absorbed(kind, data, new):
    others = [kind.options["absorb"]] if "absorb" in kind.options else []
    return case_of(kind, data, new, absorb=[*others, "block"]), case_of(kind, data, new, ["C(block)"])


@form
def with_counts(kind, data, new):
    return case_of(kind, data, new, freq_weights="count"), case_of(
        kind, data.loc[data.index.repeat(data["count"])], new
    )


@form
def with_weights_of_0(kind, data, new):
    others = data[::3].assign(x=lambda d: d.x + 2, z=3.0, w=lambda d: d.w + 1, exposure=5.0, id=-1, count=0)
    return case_of(kind, pd.concat([others, data.assign(count=1)]), new, freq_weights="count"), None


@form
def on_Dask(kind, data, new):
    import dask.dataframe as dd

    incomplete = data[::4].assign(w=3.0, exposure=9.0, x=np.nan)
    whole = pd.concat([data, incomplete], ignore_index=True)
    return case_of(kind, data, new, given=dd.from_pandas(whole, npartitions=2)), None


@form
def saved(kind, data, new):
    def through(fit):
        with tempfile.TemporaryDirectory() as folder:
            fit.save(Path(folder) / "model.json")
            return gg.load(Path(folder) / "model.json")

    return case_of(kind, data, new, through=through), None


@form
def pickled(kind, data, new):
    return case_of(kind, data, new, through=lambda fit: pickle.loads(pickle.dumps(fit))), None


@form
def in_other_units(kind, data, new):
    def changed(rows):
        return rows.assign(z=1e5 * rows.z, w=1e-3 * rows.w)

    return replace(case_of(kind, changed(data), changed(new)), z_unit=1e5), None


@form
def with_the_response_in_other_units(kind, data, new):
    unit = 1e4 if kind.has_units else 1.0

    def changed(rows):
        return rows.assign(y=unit * rows.y, time=unit * rows.time)

    return case_of(kind, changed(data), changed(new), unit=unit), None


@form
def in_another_order(kind, data, new):
    shuffled = data.sample(frac=1, random_state=0)
    levels = {"f": pd.Categorical(shuffled.f, list("cab")), "g": pd.Categorical(shuffled.g, np.arange(16)[::-1])}
    return case_of(kind, shuffled.assign(**levels), new), None


def outcome(ask, case):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gg.GlmgenWarning)
        try:
            answer = np.ravel(np.asarray(ask(case), float))
        except gg.DataError as error:
            return Outcome(None, f"Refused: {_gist(error)}")
    words = [each.message for each in caught if issubclass(each.category, gg.GlmgenWarning)]
    return Outcome(answer, f"Warns: {_gist(words[0])}" if words else None)


def _gist(message):
    """The first sentence, less what names one family or one call."""
    text = re.sub(r"'\w+'", "…", str(message).split(". ")[0].rstrip("."))
    text = re.sub(r"^.*? (needs the training)", r"it \1", text)
    return re.sub(r", so (it has no|its) .*", "", text)


def outcomes(case, names=QUESTIONS):
    return {name: outcome(QUESTIONS[name], case) for name in names}


@cache
def plain_outcomes(name):
    return outcomes(case_of(BY_NAME[name], *data_of(name)))


def compared(name, form_name):
    """For each question, the outcome in this form and the one that it must equal. A fit may itself be refused."""
    kind = BY_NAME[name]
    try:
        case, plain = FORMS[form_name](kind, *data_of(name))
    except gg.DataError as error:
        return {"the fit itself": (Outcome(None, f"Refused: {_gist(error)}"), Outcome(np.zeros(0), None))}
    names = [name for name, ask in QUESTIONS.items() if case.unit == 1 or not ask.has_units]
    found, wanted = outcomes(case, names), plain_outcomes(name) if plain is None else outcomes(plain, names)
    return {name: (found[name], wanted[name]) for name in names}


def words_of(name, form_name, pairs=None):
    """What is refused or warned of, by question. For another form, only where that differs from the plain fit."""
    plain = plain_outcomes(name)
    if form_name == AS_FITTED:
        return {question: own.word for question, own in plain.items() if own.word}
    pairs = pairs or compared(name, form_name)
    return {question: own.word for question, (own, _) in pairs.items() if own.word and _is_new(plain, question, own)}


def _is_new(plain, question, own):
    return question not in plain or (plain[question].answer is not None and plain[question].word != own.word)


def _words_by_form(name):
    return {form_name: words_of(name, form_name) for form_name in (AS_FITTED, *FORMS)}


def table_rows():
    with ProcessPoolExecutor(2) as pool:
        every = list(pool.map(_words_by_form, BY_NAME))
    cells = defaultdict(list)
    for name, words_by_form in zip(BY_NAME, every, strict=True):
        for form_name, words in words_by_form.items():
            questions = defaultdict(list)
            for question, word in words.items():
                questions[word].append(question)
            for word, own in questions.items():
                cells[form_name, word, ", ".join(own)].append(name)
    order = [AS_FITTED, *FORMS]
    for (form_name, word, questions), names in sorted(cells.items(), key=lambda item: order.index(item[0][0])):
        yield f"| {form_name} | {', '.join(names)} | {questions} | {word} |"


@cache
def listed_words(name, form_name):
    found = {}
    for line in TABLE.read_text(encoding="utf-8").splitlines():
        if line.startswith(f"| {form_name} |") and line.count("|") == 5:
            _, names, questions, word = (cell.strip() for cell in line.strip("|").split("|"))
            found |= dict.fromkeys(questions.split(", "), word) if name in names.split(", ") else {}
    return found
