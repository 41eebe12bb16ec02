"""From a command's arguments to a Family."""

import inspect
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

import click
import sympy as sp

from glmgen.errors import DeclarationError
from glmgen.model.catalogue import CATALOGUE, as_family
from glmgen.model.family import Family
from glmgen.model.lifetimes import FORMS
from glmgen.model.links import Link
from glmgen.model.parsing import parse
from glmgen.wording import suggestion

_LAWS = ("density", "log_density", *FORMS)
_IN_PLACE = (*_LAWS, "support", "response", "known_support", "where", "working")


def declared_family(given: str | None, options: dict[str, Any]) -> Family:
    """`options` holds those declaration options that were set."""
    if given is None:
        return _in_place(options)
    if stray := [name for name in _IN_PLACE if name in options]:
        raise click.UsageError(
            f"--{stray[0].replace('_', '-')} declares a family in place, so give it or {given}, not both"
        )
    links = dict(options.get("link", ()))
    path, colon, name = given.rpartition(":")
    if colon or given.endswith(".py"):
        family = _from_file(Path(path or given), name if colon else None)
    else:
        family = as_family(given)
    accepted = inspect.signature(CATALOGUE[given]).parameters if given in CATALOGUE else {}
    if "classes" in accepted:
        arguments = {"classes": options["classes"]} if "classes" in options else {}
        if "link" in accepted and None in links:
            arguments["link"] = read_link(links.pop(None))
        family = CATALOGUE[given](**arguments)
    elif "classes" in options:
        raise click.UsageError(f"the family {given} takes no --classes")
    by_name = dict(zip((None, *family.parameter_names), (family.parameters[0], *family.parameters), strict=True))
    if unknown := [name for name in links if name not in by_name]:
        raise DeclarationError(f"--link names {unknown[0]}, but the parameters are {', '.join(family.parameter_names)}")
    changes = {by_name[name]: read_link(link) for name, link in links.items()}
    return family.replace(links={**family.links, **changes}) if changes else family


def read_link(text: str) -> str | Link:
    return text if text.isidentifier() and text != "u" else Link(inverse=sp.Lambda(sp.Symbol("u"), parse(text)))


def _in_place(options: dict[str, Any]) -> Family:
    links, known = options.get("link", ()), dict(options.get("known_support", ()))
    if not options.keys() & _LAWS:
        raise click.UsageError("give a family (see `glmgen list`), or declare one with --density, --link and --support")
    if "support" not in options or not links or any(name is None for name, _ in links):
        raise click.UsageError(
            "a family declared in place needs --support, and --link PARAMETER=LINK for each parameter"
        )
    if len(dict(links)) < len(links):
        raise click.UsageError("--link names a parameter twice")
    response = options.get("response", "y")
    symbols = {response, *dict(links), *known}
    return Family(
        options.get("name", "custom"),
        **{key: parse(options[key], symbols) for key in (*_LAWS, "where") if key in options},
        response=sp.Symbol(response),
        support=options["support"],
        links={sp.Symbol(name): read_link(link) for name, link in links},
        known={sp.Symbol(name): support for name, support in known.items()},
        working=options.get("working", False),
    )


def _from_file(path: Path, name: str | None) -> Family:
    """This runs the file, as Python would."""
    if not path.is_file():
        raise DeclarationError(f"there is no file {path}")
    sys.path.insert(0, str(path.parent))
    try:
        names = runpy.run_path(str(path))
        is_maker = name in names and callable(names[name])
        found = names[name]() if name and is_maker else None
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise DeclarationError(f"{place}: {type(error).__name__}: {error}") from None
    finally:
        sys.path.remove(str(path.parent))
    families = {key: value for key, value in names.items() if isinstance(value, Family)}
    if name is None and len(families) == 1:
        return families.popitem()[1]
    if isinstance(found := found or names.get(name or ""), Family):
        return found
    raise DeclarationError(f"give a family in {path} as {path}:NAME. {suggestion(name, families)}")
