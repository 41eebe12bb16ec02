"""Rewrite `docs/reference.md`, or another file, from the docstrings of the public names."""

import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import glmgen as gg
import glmgen.sklearn

OPENING = """# Reference

This page lists every public name with its docstring. `make generated` writes it.
The functions of `glmgen.families` are in [the catalogue](catalogue.md).
"""
MODULES = {
    "glmgen": (gg, gg.__all__),
    "glmgen.plots": (gg.plots, gg.plots.__all__),
    "glmgen.boosting": (gg.boosting, gg.boosting.__all__),
    "glmgen.sklearn": (glmgen.sklearn, ["GLMClassifier", "GLMRegressor"]),
}
# Methods that only glmgen's own layers call.
INTERNAL = {"columns", "curved", "for_sums", "in_haste", "terms", "thirds_for_sums", "whole_columns"}


def signature(function: Any) -> str:
    """Without annotations, which name private types."""
    if inspect.isclass(function) and issubclass(function, BaseException):
        return ""
    kept = [x.replace(annotation=x.empty) for x in inspect.signature(function).parameters.values() if x.name != "self"]
    return re.sub(r"<[^<>]*>", "…", str(inspect.Signature(kept)))


def prose(thing: Any) -> str:
    """A section of arguments or attributes becomes a list."""
    text = inspect.cleandoc(thing.__doc__ or "")
    text = re.sub(r"^(Args|Attributes):\n", lambda found: "Attributes:\n\n" * (found[1] != "Args"), text, flags=re.M)
    return re.sub(r"^ {8}", "  ", re.sub(r"^ {4}(\w+):", r"- `\1`:", text, flags=re.M), flags=re.M)


def members(owner: type) -> Iterator[str]:
    own = {name: x for base in owner.__mro__[::-1] if "glmgen" in base.__module__ for name, x in vars(base).items()}
    for name, member in sorted(own.items()):
        function = getattr(owner, name)
        is_ours = isinstance(member, property) or "glmgen" in getattr(function, "__module__", "")
        is_public = not name.startswith("_") and name not in INTERNAL
        if is_ours and is_public and function.__doc__ and (isinstance(member, property) or inspect.isroutine(function)):
            call = "" if isinstance(member, property) else signature(function)
            yield f"**`{owner.__name__}.{name}{call}`** {prose(function)}".rstrip()


def sections() -> Iterator[str]:
    for title, (module, names) in MODULES.items():
        yield f"## {title}"
        for name in sorted(names, key=str.lower):
            if not inspect.ismodule(thing := getattr(module, name)):
                yield from (f"### {name}", f"`{name}{signature(thing)}`", prose(thing))
                yield from members(thing) if inspect.isclass(thing) else ()


if __name__ == "__main__":
    path = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[1] / "docs" / "reference.md"
    path.write_text("\n\n".join([OPENING.strip(), *filter(None, sections())]) + "\n", encoding="utf-8")
