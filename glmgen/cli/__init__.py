"""The `glmgen` command. Its modules import the rest of glmgen only when a command runs, so that --help is quick."""

import sys
import warnings
from typing import Any

import click

from glmgen.cli.families import check, export, list_families, show
from glmgen.cli.models import fit, predict, summary
from glmgen.errors import GlmgenError
from glmgen.version import __version__


class _Commands(click.Group):
    """Users' mistakes end in a message, and warnings are one line each."""

    def main(self, *arguments: Any, **options: Any) -> Any:
        # On Windows, click would take the * and ~ of a formula for a pattern of files and a home folder.
        options["windows_expand_args"] = False
        return super().main(*arguments, **options)

    def invoke(self, context: click.Context) -> Any:
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_: click.echo(f"Warning: {message}", err=True)
                return super().invoke(context)
        except GlmgenError as error:
            raise click.ClickException(str(error)) from None
        except MemoryError:
            raise click.ClickException(
                "there is not enough memory. For data this large, use glmgen with Dask."
            ) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            raise click.ClickException(
                f"{error.filename}: {error.strerror}" if error.filename else str(error)
            ) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="glmgen")
def main() -> None:
    """Compile a density to a regression model; check it, fit it, or export it as C.

    \b
    A FAMILY is a name from `glmgen list`, a Python file and a name in it (model.py:name),
    or a declaration in place:

    \b
      glmgen fit visits.csv "visits ~ age + health" --family poisson
      glmgen check --density "p*(1-p)^y" --link p=logit --support count
    """


for command in (list_families, show, check, export, fit, summary, predict):
    main.add_command(command)
