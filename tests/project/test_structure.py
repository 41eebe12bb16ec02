"""Imports point one way, the public names are the promised ones, and generated files are fresh."""

import ast
import os
import runpy
import subprocess
import sys
from pathlib import Path

import glmgen as gg

ROOT = Path(__file__).parents[2]
PACKAGE = Path(gg.__file__).parent
LAYERS = [
    ["errors"],
    ["atomic", "optional", "templating"],
    ["runtime", "compiler"],
    ["expander", "codegen"],
    ["solve", "model"],
    ["kernels", "families"],
    ["results"],
    ["bundle", "frontend", "tables"],
    ["boosting", "cli", "plots", "sklearn"],
    ["__init__", "__main__"],
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("glmgen."):
                other = node.module.split(".")[1]
                assert other == own or RANK[other] < RANK[own], f"{path} imports {node.module}"


def loaded_by(code):
    return set(
        subprocess.check_output([sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True).split()
    )


def test_the_numerical_layers_need_no_sympy():
    assert "sympy" not in loaded_by("import glmgen.solve.estimate, glmgen.solve.sampler, glmgen.expander.partitioned")


def test_no_public_name_imports_an_extra():
    assert not {"dask", "sklearn", "matplotlib", "arviz", "xgboost", "lightgbm", "openpyxl"} & loaded_by(
        "from glmgen import *"
    )
    assert sorted(name for names in gg._HOMES.values() for name in names if name not in gg.__all__) == []


def test_generated_is_fresh_under_another_hash_seed(tmp_path):
    environment = os.environ | {"PYTHONHASHSEED": "4711"}
    subprocess.run([sys.executable, ROOT / "scripts/regenerate.py", tmp_path], env=environment, check=True)
    fresh, kept = (
        {path.name: path.read_bytes() for path in folder.glob("*.*")} for folder in (tmp_path, ROOT / "generated")
    )
    assert len(fresh) == 28
    assert [name for name in fresh | kept if fresh.get(name) != kept.get(name)] == [], "run `make generated`"


def test_the_primitives_coefficients_are_fresh():
    script = runpy.run_path(str(ROOT / "scripts/fit_coefficients.py"))
    assert script["module_text"]() == script["TARGET"].read_text(encoding="utf-8")
