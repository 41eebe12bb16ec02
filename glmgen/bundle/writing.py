"""Fill a bundle's templates, and write them without harm to anyone's files."""

import hashlib
import json
import math
import os
import re
from pathlib import Path
from typing import Any

import sympy as sp

from glmgen.atomic import write_atomically
from glmgen.bundle import samples, text
from glmgen.bundle.precision import bundled, interpreter
from glmgen.bundle.prefixing import prefixed
from glmgen.bundle.scorer import scorer
from glmgen.codegen.backends import c_source, numpy_source, scalar_c, template_context
from glmgen.compiler.pipeline import derive, tape
from glmgen.errors import AccuracyWarning, ConvergenceWarning, DataError, DeclarationError, warn
from glmgen.fitting.fit import Fit
from glmgen.kernels.concavity import concavity
from glmgen.model.catalogue import as_family
from glmgen.model.family import Family, declared_expression, problem_of
from glmgen.templating import render
from glmgen.verification.report import verify
from glmgen.version import __version__

_TEMPLATES = {
    "{}.h": "header.h",
    "{}.c": "library.c",
    "{}_selftest.c": "selftest.c",
    "{}_example.c": "example.c",
    "{}_glue.hpp": "glue.hpp",
    "{}_glue.R": "glue.R",
    "{}_glue.mjs": "glue.mjs",
    "Makefile": "Makefile",
    "CMakeLists.txt": "CMakeLists.txt",
}
# What a processor needs for vectors of so many doubles, in rising order.
_X86_FEATURES = {4: ("avx2", "fma"), 8: ("avx512f", "avx512dq", "avx512vl", "fma")}
# Each file carries a checksum of itself, by which a later export knows that nobody else wrote or edited it.
_BLANK = "0" * 16
_SEAL = re.compile(rb"(glmgen checksum\W+)([0-9a-f]{16})")


def export(
    family_or_fit: Family | str | Fit, directory: str | os.PathLike[str], *, name: str | None = None
) -> list[Path]:
    """Write a bundle of plain C99, and list its files. That of a fit scores raw rows.

    `name` prefixes the files and the symbols, and defaults to the family's. Several bundles can share a folder. If a
    file is in the way that glmgen did not write, or that was edited since, nothing is written.
    """
    fit = family_or_fit if isinstance(family_or_fit, Fit) else None
    family = fit.family if fit else as_family(family_or_fit)  # type: ignore[arg-type]
    name, folder = text.identifier(name or family.name), Path(directory)
    paths = [folder / pattern.format(name) for pattern in (*_TEMPLATES, "{}.py", "{}_manifest.json")]
    if folder.exists() and not folder.is_dir():
        raise DataError(f"{folder} is a file, but a bundle needs a folder")
    if foreign := [path.name for path in paths if os.path.lexists(path) and not _is_ours(path)]:
        raise DataError(
            f"{folder} holds {', '.join(foreign)}, which glmgen did not write or which was edited since. Nothing was "
            "written: move that away, or export to another folder."
        )
    contents = _contents(family, fit, name)
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in zip(paths, contents, strict=True):
        write_atomically(path, _sealed(content.encode()))
    return paths


def _contents(family: Family, fit: Fit | None, name: str) -> list[str]:
    if foreign := [type(call).__name__ for call in problem_of(family).foreign]:
        raise DeclarationError(
            f"{family.name!r} applies {foreign[0]} to its data, which glmgen has no C for. To export it, compute that "
            "in a column, and declare it in known=."
        )
    program, prefix = derive(problem_of(family)), f"{name}_"
    report, shape, example = verify(family), concavity(family), samples.example(family)
    # A density that does not total 1 may be meant, as the Box-Cox normal is. The manifest records that.
    if weak := [check for check in report.checks if check.status == "failed" and "f, g and h" in check.name]:
        warn(AccuracyWarning(f"{family.name!r} is exported, but it fails verification: {weak[0].finding}"))
    if fit and not fit.converged:
        warn(ConvergenceWarning(f"the fit is exported, but its status is {fit.status!r}"))
    scoring = fit and scorer(fit, prefix, example.known)
    kernels = [_kernel(family, prefix, prefix)]
    if scoring and scoring.law.family != family:
        kernels.append(_kernel(scoring.law.family, f"{prefix}seen_", prefix))
    tapes = [each for each in (*(kernel["tape"] for kernel in kernels), scoring and scoring.law.tape) if each]
    tables = [table for kernel in kernels for table in kernel["tables"]] + (scoring.law.tables if scoring else [])
    context = {
        "name": name,
        "family": family,
        "declared": declared_expression(family),
        "inverses": [link.inverse(sp.Symbol("u")) for link in family.links.values()],
        "concavity": shape,
        "seal": f"Written by glmgen {__version__}; glmgen checksum {_BLANK}",
        "text": text,
        "kernels": kernels,
        "vector": _vector_kernel(family, f"{prefix}vector_"),
        "widths": [
            (own := f"{prefix}lanes{lanes}_", features, _vector_kernel(family, own, lanes))
            for lanes, features in _X86_FEATURES.items()
        ],
        "interpreter": tapes and interpreter(tapes, f"{prefix}hp_"),
        "tables": [],
        "has_polynomials": False,
        "scorer": scoring,
        "raw": scoring and scoring.rows,
        "cases": samples.cases(family),
        "example": example,
    }
    without_tables = render("bundle/library.c.j2", **context)  # A compiler would complain of one that is not used.
    context["tables"] = [x for x in dict.fromkeys(tables) if re.search(rf"{prefix}{x.name}[,\[]", without_tables)]
    context["has_polynomials"] = f"{prefix}horner(" in without_tables
    manifest: dict[str, Any] = {
        "glmgen checksum": _BLANK,
        "name": name,
        "version": __version__,
        "declaration": _declaration(family),
        "concavity": {"verdict": shape.verdict, "strict": shape.strict, "blocks": shape.blocks},
        "verification": {"ok": report.ok, "checks": {check.name: check.status for check in report.checks}},
    }
    if fit and scoring:
        coef = [x if math.isfinite(x) else str(x) for x in scoring.coef]
        manifest["fit"] = {"status": fit.status, "columns": scoring.names, "coefficients": coef}
        if scoring.rows:
            manifest["row"] = [[x.column, x.member, "text" if x.is_text else "number"] for x in scoring.rows.fields]
    return [
        *(render(f"bundle/{template}.j2", **context) for template in _TEMPLATES.values()),
        f"# {context['seal']}\n{numpy_source(program, problem_of(family).formula)}",
        json.dumps(manifest, indent=2) + "\n",
    ]


def _kernel(family: Family, own_prefix: str, prefix: str) -> dict[str, Any]:
    program = derive(problem_of(family))
    precise = bundled(tape(problem_of(family)), len(program.slots))
    return template_context(program, scalar_c(prefix), "") | {"prefix": own_prefix, "tape": precise}


def _vector_kernel(family: Family, prefix: str, lanes: int | None = None) -> str | None:
    """That of a model with dozens of slots needs too much stack."""
    if (program := derive(problem_of(family))).is_large:
        return None
    source = c_source(program, "", is_embedded=True, lanes=lanes)
    return prefixed(source, prefix, ["real", "bits", "mask", "SLOTS", "INPUTS", "OUTPUTS"])


def _declaration(family: Family) -> dict[str, Any]:
    return {
        "name": family.name,
        "description": family.description,
        "log_density" if family.density is None else "density": str(declared_expression(family)),
        "response": family.response.name,
        "support": family.support.name,
        "links": {symbol.name: link.name for symbol, link in family.links.items()},
        "known": {symbol.name: support.name for symbol, support in family.known.items()},
        "where": None if family.where is None else str(family.where),
    }


def _sealed(content: bytes) -> bytes:
    blank = _SEAL.sub(lambda found: found[1] + _BLANK.encode(), content, count=1)
    checksum = hashlib.sha256(blank).hexdigest()[: len(_BLANK)].encode()
    return _SEAL.sub(lambda found: found[1] + checksum, blank, count=1)


def _is_ours(path: Path) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    content = path.read_bytes().replace(b"\r\n", b"\n")  # Version control may have changed the line ends.
    return bool(_SEAL.search(content)) and _sealed(content) == content
