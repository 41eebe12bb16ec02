"""The commands about a family: list, show, check and export."""

import inspect
from pathlib import Path
from typing import Any

import click

import glmgen as gg
from glmgen.cli.options import DECLARATION, declaration_options, take


def _family(given: str | None, options: dict[str, Any]) -> "gg.Family":
    from glmgen.cli.declaring import declared_family

    return declared_family(given, take(options, *DECLARATION))


@click.command("list")
def list_families() -> None:
    """List the catalogue's families, with their parameters and default links."""
    from glmgen.model.catalogue import CATALOGUE

    for name, declare in CATALOGUE.items():
        links = ", ".join(f"{symbol}={link.name}" for symbol, link in declare().links.items())
        click.echo(f"{name:29}{links:50} {inspect.getdoc(declare)}")


@click.command()
@click.argument("family", required=False)
@click.option("--latex", is_flag=True, help="Show the derivation as LaTeX.")
@click.option("--code", type=click.Choice(["c", "numpy"]), help="Show the generated code instead.")
@declaration_options
def show(family: str | None, latex: bool, code: str | None, **options: Any) -> None:
    """Show how FAMILY's log-density and derivatives are derived, or its generated code."""
    from glmgen.codegen.backends import SOURCES
    from glmgen.compiler.pipeline import derive
    from glmgen.model.family import problem_of

    if latex and code:
        raise click.UsageError("give --latex or --code, not both")
    declared = _family(family, options)
    if code:
        click.echo(SOURCES[code](derive(problem_of(declared)), problem_of(declared).formula), nl=False)
    elif latex:
        click.echo(declared.derivation().latex())
    else:
        form = gg.exponential_form(declared)
        click.echo(f"{declared.derivation()}" + (f"\n\nAs an exponential family:\n{form}" if form else ""))


@click.command()
@click.argument("family", required=False)
@declaration_options
def check(family: str | None, **options: Any) -> None:
    """Verify FAMILY and decide its concavity.

    The exit status is 1 if verification fails. A family that is not concave is no failure.
    """
    declared = _family(family, options)
    report = gg.verify(declared)
    click.echo(f"{report}\n\nConcavity: {gg.concavity(declared)}")
    if not report.ok:
        raise SystemExit(1)


@click.command()
@click.argument("arguments", nargs=-1, required=True, metavar="[FAMILY_OR_MODEL] DIR")
@declaration_options
def export(arguments: tuple[str, ...], **options: Any) -> None:
    """Write a family, or a model saved by `fit --save`, to DIR as a bundle of plain C."""
    from glmgen.model.catalogue import CATALOGUE

    if len(arguments) != (1 if options["density"] or options["log_density"] else 2):
        raise click.UsageError("give a family or a model and then a folder; or, with --density, the folder alone")
    given, name = arguments[0] if len(arguments) == 2 else None, options["name"]
    is_file = given is not None and given not in CATALOGUE and (Path(given).is_file() or given.endswith(".json"))
    if given and is_file and not given.endswith(".py"):
        if take(options, *DECLARATION).keys() - {"name"}:
            raise click.UsageError("a saved model brings its own family, so only --name goes with it")
        paths = gg.export(gg.load(given), arguments[-1], name=name)
    else:
        paths = gg.export(_family(given, options), arguments[-1], name=name)
    click.echo("\n".join(map(str, paths)))
