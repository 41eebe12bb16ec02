"""Imports point one way, the public names are the promised ones, and generated files are fresh."""

import ast
import graphlib
import os
import re
import runpy
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import glmgen as gg
from glmgen import old_pickles, pickling

ROOT = Path(__file__).parents[2]
PACKAGE = Path(gg.__file__).parent
LAYERS = [
    ["derivatives", "errors", "version", "wording", "old_pickles"],
    ["arrays", "atomic", "optional", "pickling", "progress", "special", "templating"],
    ["runtime", "compiler", "data"],
    ["expander", "codegen"],
    ["solve", "model", "formula"],
    ["kernels", "families", "inputs", "penalties"],
    ["distributions"],
    ["inference", "verification"],
    ["storage"],
    ["fitting"],
    ["bundle", "mcmc"],
    ["boosting", "plots", "sklearn"],
    ["__init__"],
    ["cli"],
    ["__main__"],
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_bytes()
    )
    for path in PACKAGE.rglob("*.py")
}


def imported_by(module):
    """Wherever the import stands: in a function, or for type checking alone."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom) and node.module in MODULES:
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)


def layer(module):
    return [*module.split("."), "__init__"][1]


def test_imports_point_one_way():
    for module in MODULES:
        for other in imported_by(module):
            assert layer(other) == layer(module) or RANK[layer(other)] < RANK[layer(module)], (
                f"{module} imports {other}"
            )


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: set(imported_by(module)) for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)  # It raises CycleError.


def test_no_module_reads_anothers_private_fields():
    def attributes(tree):
        return [node for node in ast.walk(tree) if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)]

    def defined(tree):
        stored = {node.attr for node in attributes(tree) if isinstance(node.ctx, ast.Store)}
        return stored | {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}

    private = {name for tree in MODULES.values() for name in defined(tree)}
    for module, tree in MODULES.items():
        foreign = private - defined(tree)
        read = [ast.unparse(node) for node in attributes(tree) if node.attr in foreign]
        assert [text for text in read if not text.startswith("self.")] == [], module


def test_every_kind_in_a_pickle_has_its_maker():
    for path in [*pickling._MAKERS.values(), *old_pickles._NOW.values()]:
        module, _, name = path.rpartition(".")
        assert callable(getattr(import_module(f"glmgen.{module}"), name))


def loaded_by(code):
    return set(
        subprocess.check_output([sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True).split()
    )


def test_the_numerical_layers_need_no_sympy():
    assert "sympy" not in loaded_by(
        "import glmgen.solve.maximum, glmgen.mcmc.chain, glmgen.formula.learning, glmgen.expander.partitioned"
    )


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
