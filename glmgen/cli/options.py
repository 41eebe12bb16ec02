"""Options that several commands share."""

from collections.abc import Callable
from typing import Any

import click


class Assignment(click.ParamType):
    """NAME=VALUE as a pair. Where the name is optional, a value alone has the name None."""

    name = "NAME=VALUE"

    def __init__(self, needs_name: bool = True) -> None:
        self._needs_name = needs_name

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[str | None, str]:
        name, sign, rest = value.partition("=")
        if sign and name.strip().isidentifier():
            return name.strip(), rest.strip()
        if self._needs_name:
            self.fail(f"{value!r} is not of the form {param.metavar}", param, ctx)
        return None, value.strip()


class Numbers(click.ParamType):
    name = "X[,X…]"

    def convert(self, value: Any, param: Any, ctx: Any) -> list[float]:
        try:
            return [float(part) for part in value.split(",")]
        except ValueError:
            self.fail(f"{value!r} is not a number, or numbers with commas between them", param, ctx)


def together(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def take(options: dict[str, Any], *names: str) -> dict[str, Any]:
    """Remove some options, and give those of them that were set."""
    taken = {name: options.pop(name) for name in names}
    return {name: value for name, value in taken.items() if value is not None and value is not False and value != ()}


def _delimiter(context: Any, option: Any, value: str | None) -> str | None:
    value = "\t" if value in ("tab", "\\t") else value
    if value is not None and (len(value) != 1 or value in '"\r\n'):
        raise click.BadParameter("it must be one character, or 'tab'")
    return value


DECLARATION = (
    "density", "log_density", "cdf", "survival", "hazard", "cumulative_hazard",
    "link", "support", "response", "known_support", "where", "working", "classes", "name",
)  # fmt: skip
declaration_options = together(
    click.option("--density", metavar="EXPR", help='Declare a family in place, as in "p*(1-p)^y".'),
    click.option("--log-density", metavar="EXPR", help="The same, by its logarithm."),
    click.option("--cdf", metavar="EXPR", help="The same, by its cdf."),
    click.option("--survival", metavar="EXPR", help="The same, by its survival function."),
    click.option("--hazard", metavar="EXPR", help="The same, by its hazard."),
    click.option("--cumulative-hazard", metavar="EXPR", help="The same, by its cumulative hazard."),
    click.option(
        "--link", type=Assignment(needs_name=False), metavar="[PARAMETER=]LINK", multiple=True,
        help="A link's name, or its inverse as an expression in u. Repeat it for each parameter, in order.",
    ),
    click.option(
        "--support", metavar="NAME",
        help='The response\'s values: real, positive, nonnegative, unit, binary, count or "positive count".',
    ),
    click.option("--response", metavar="SYMBOL", help="The response's symbol in the density.  [default: y]"),
    click.option(
        "--known-support", type=Assignment(), metavar="SYMBOL=NAME", multiple=True,
        help="A symbol that is per-row data, and its support.",
    ),
    click.option("--where", metavar="CONDITION", help='A condition on the data, as in "y <= n".'),
    click.option("--working", is_flag=True, default=None, help="The density is only a loss, so errors are sandwiches."),
    click.option("--classes", type=int, help="The number of classes of the categorical or the ordinal family."),
    click.option("--name", help="The name of a family declared in place, or of an exported bundle."),
)  # fmt: skip

FORMAT = ("encoding", "delimiter", "decimal", "sheet", "missing")
file_options = together(
    click.option("--encoding", metavar="NAME", help="The text file's encoding, such as cp1250.  [default: detected]"),
    click.option("--delimiter", metavar="CHAR", callback=_delimiter, help="Between its cells.  [default: detected]"),
    click.option("--decimal", type=click.Choice([".", ","]), help="Its decimal mark.  [default: detected]"),
    click.option("--sheet", metavar="NAME", help="The workbook's sheet.  [default: the one with the columns]"),
    click.option(
        "--missing", metavar="TEXT", multiple=True,
        help="A spelling of a missing value, in place of the usual ones. An empty cell is always missing.",
    ),
)  # fmt: skip

row_options = together(
    click.option(
        "--known", type=Assignment(), metavar="SYMBOL=COLUMN", multiple=True,
        help="The column, or the number, for a known symbol.  [default: the fit's, or the column of that name]",
    ),
    click.option(
        "--offset", type=Assignment(needs_name=False), metavar="[PARAMETER=]COLUMN", multiple=True,
        help="A column to add to a predictor. For a log, write offset(log(COLUMN)) in the formula.",
    ),
)  # fmt: skip

QUESTIONS = ("exponentiate", "anova", "test", "estimate", "effects", "means", "pairwise", "profile")
question_options = together(
    click.option("--exponentiate", is_flag=True, help="Show exp(coef): odds ratios, rate ratios or relativities."),
    click.option("--anova", is_flag=True, help="Test each term."),
    click.option("--test", metavar="EQUATIONS", multiple=True, help='A joint test, as in "bp = 0, skin = bmi".'),
    click.option("--estimate", metavar="EXPR", multiple=True, help='A derived quantity, as in "-Intercept / dose".'),
    click.option("--effects", is_flag=True, help="Average marginal effects."),
    click.option("--means", metavar="FACTOR", multiple=True, help="Marginal means of a factor."),
    click.option("--pairwise", is_flag=True, help="With --means, their differences too."),
    click.option("--profile", is_flag=True, help="Profile limits, for the coefficients and for any --estimate."),
)
