"""What a release stored opens whole, and what is stored now names no private module."""

import io
import os
import pickle
import pickletools
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
import released_models
from numpy.testing import assert_allclose

import glmgen as gg

TESTS = Path(__file__).parents[1]
# The number of files that each can write.
RELEASES = {"a426cfb": 22, "3ae3886": 34}
pytestmark = pytest.mark.filterwarnings("ignore::glmgen.errors.RankWarning")


@pytest.fixture(params=RELEASES)
def stored(request, tmp_path):
    """The release itself writes them, so they suit the installed versions of pandas, SymPy and Dask."""
    try:
        archive = subprocess.check_output(["git", "archive", request.param, "glmgen", "templates"], cwd=TESTS.parent)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("the release is not in this checkout's history")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(tmp_path / "release", filter="data")
    environment = os.environ | {"PYTHONPATH": f"{tmp_path / 'release'}{os.pathsep}{TESTS}"}
    subprocess.run([sys.executable, released_models.__file__, tmp_path], env=environment, check=True)
    assert (tmp_path / "source").read_text().startswith(str(tmp_path))
    assert len(stored_models(tmp_path)) == RELEASES[request.param]
    return tmp_path


def stored_models(folder):
    return [*folder.glob("*.pickle"), *folder.glob("*.json")]


@pytest.mark.slow
def test_a_releases_models_answer_as_they_did(stored):
    for path in stored_models(stored):
        has_rows = path.suffix == ".pickle"
        model = pickle.loads(path.read_bytes()) if has_rows else gg.load(path)
        if not has_rows:
            model.save(stored / "again")
        for each in (model, pickle.loads(pickle.dumps(model)) if has_rows else gg.load(stored / "again")):
            found = released_models.answers(path.stem, each, has_rows)
            assert_allclose(found, np.load(f"{path}.npy"), rtol=1e-7, atol=1e-12, err_msg=path.name)


def modules_in(value):
    texts = (text for _, text, _ in pickletools.genops(pickle.dumps(value)) if isinstance(text, str))
    return {text for text in texts if text.startswith("glmgen.")}


def test_a_pickle_names_no_private_module():
    fit = gg.fit("poisson", "count ~ scale(x) + g + np.sinc(z)", released_models.DATA, prior=gg.NormalPrior())
    objective = gg.expand("poisson", released_models.X, released_models.DATA["count"]) + gg.NormalPrior()
    others = [fit.family, fit.summary(), gg.compile("poisson"), objective, gg.maximize(objective), gg.sample(fit, 2)]
    assert modules_in([fit, fit.without_rows(), *others]) == {"glmgen.pickling"}
    model = gg.sklearn.GLMClassifier(alpha=1).fit(released_models.X, released_models.DATA.g)
    assert modules_in([model, gg.boosting.for_lightgbm("poisson")]) == {
        "glmgen.pickling",
        "glmgen.sklearn",
        "glmgen.boosting",
    }


def test_a_newer_pickle_is_refused(monkeypatch):
    monkeypatch.setattr("glmgen.pickling.VERSION", 99)
    newer = pickle.dumps(gg.families.poisson())
    monkeypatch.undo()
    with pytest.raises(gg.DataError, match="newer"):
        pickle.loads(newer)
