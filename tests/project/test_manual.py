"""The code in the README and the docs runs, and their links lead somewhere."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
from click.testing import CliRunner

import glmgen as gg
from glmgen.cli import main

matplotlib.use("Agg")
ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "manual"}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "text":
            assert code in capsys.readouterr().out
        elif language == "c":
            Path("main.c").write_text(code)
            subprocess.run(["cc", "-Wall", "-Werror", "main.c", "out/visits.c", "-lm"], check=True)
            assert subprocess.check_output(["./a.out"], text=True).startswith("ok")
        for line in re.findall(r"^glmgen (.*)", code, re.MULTILINE) if language == "sh" else ():
            result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
            assert result.exit_code == 0, result.output
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_every_page_and_public_name_is_mentioned():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES if page.name != "reference.md")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in manual] == []
    assert [name for name in (*gg.__all__, *gg.families.__all__) if not re.search(rf"\b{name}\b", manual)] == []


def test_the_reference_is_that_of_todays_docstrings(tmp_path):
    subprocess.run([sys.executable, ROOT / "scripts" / "reference.py", tmp_path / "new.md"], check=True)
    assert (tmp_path / "new.md").read_bytes() == (ROOT / "docs" / "reference.md").read_bytes(), "run `make generated`"
