"""The text of one variable as Python's syntax tree, with what formulas add: `quoted names`, ^ and %in%."""

import ast
import keyword
import re
from collections.abc import Container
from dataclasses import dataclass

from glmgen.errors import DataError

STRING = r"""[rbfRBF]{0,2}(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
_TOKEN = re.compile(rf"{STRING}|`(?P<quoted>[^`]*)`|(?<![\w.])(?P<word>[^\W\d][\w.]*)|(?P<sign>\^|%in%|\*\*|\n)")
_R_FUNCTION = re.compile(r"(as|is)\.\w+")
_R_SYNTAX = {
    r"!(?!=)|&&|\|\|": "For R's !, && and ||, write ~, & and |.",
    r"%/?%": "For R's %% and %/%, write % and //.",
    r"\d *: *\d": "For R's 1:3, write c(1, 2, 3).",
    r"na\.rm": "Leave out na.rm: statistics skip missing values.",
    r"Boundary\.knots": "For Boundary.knots, write lower_bound= and upper_bound=.",
}


@dataclass(frozen=True)
class Expression:
    """
    Attributes:
        aliases: What each stand-in name of the tree stands for.
        quoted: The stand-ins for names that were in backticks, and so can only be columns.
        has_carets: Whether its powers were written with ^.
        has_r_membership: Whether it has %in%, which R binds more tightly than Python does `in`.
    """

    tree: ast.expr
    aliases: dict[str, str]
    quoted: frozenset[str]
    has_carets: bool
    has_r_membership: bool

    def spelt(self, node: ast.AST | None = None) -> str:
        """The one spelling of all that mean the same, which names the columns."""
        text = ast.unparse(node or self.tree).replace("\n", " ")
        if self.has_carets:
            text = re.sub(rf"{STRING}| \*\* ", lambda found: " ^ " if found[0] == " ** " else found[0], text)
        return re.sub(r"\w+", lambda found: self._shown(found[0]), text) if self.aliases else text

    def _shown(self, word: str) -> str:
        name = self.aliases.get(word, word)
        return f"`{name}`" if word in self.quoted and (not name.isidentifier() or keyword.iskeyword(name)) else name


def read_expression(text: str, columns: Container[object], caret: str = "**") -> Expression:
    """A column's name that Python would misread, as it would `class` or `Sepal.Length`, gets a stand-in."""
    stand_ins: dict[tuple[str, bool], str] = {}
    prefix, signs = "_" * (1 + max(map(len, re.findall("_+", text)), default=0)) + "q", set()

    def stand_in(name: str, is_quoted: bool) -> str:
        return " " + stand_ins.setdefault((name, is_quoted), f"{prefix}{len(stand_ins)}")

    def replaced(found: re.Match[str]) -> str:
        if found["quoted"] is not None:
            return stand_in(found["quoted"], True) + " "
        if sign := found["sign"]:
            signs.add(sign)
            return {"^": caret, "%in%": " in ", "\n": " "}.get(sign, sign)
        if not (word := found["word"]):
            return found[0]
        parts = word.split(".")
        is_called = text[found.end() :].lstrip().startswith("(")
        if is_called and _R_FUNCTION.fullmatch(word):
            return stand_in(word, False)
        for count in range(len(parts) - (is_called and len(parts) > 1), 0, -1):
            name = ".".join(parts[:count])
            if name in columns and (count > 1 or not name.isascii() or _is_misread(name, text, found)):
                return stand_in(name, False) + word[len(name) :]
        return word

    try:
        tree = ast.parse(_TOKEN.sub(replaced, text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        advice = "".join(f" {advice}" for pattern, advice in _R_SYNTAX.items() if re.search(pattern, text))
        raise DataError(f"cannot read {text[:200]}: {getattr(error, 'msg', 'it is too deep')}.{advice}") from None
    aliases = {alias: name for (name, _), alias in stand_ins.items()}
    quoted = frozenset(alias for (_, is_quoted), alias in stand_ins.items() if is_quoted)
    return Expression(tree, aliases, quoted, "^" in signs and "**" not in signs and caret == "**", "%in%" in signs)


def _is_misread(name: str, text: str, found: re.Match[str]) -> bool:
    """Whether a keyword stands where only a name can: after an opening or an operator, and before no operand."""
    before, after = text[: found.start()].rstrip()[-1:], text[found.start() + len(name) :].lstrip()[:1]
    is_operand = before in "(,=<>+-*/^&|~[%" and after in "),=!<>+-*/^&|.]%"
    return keyword.iskeyword(name) and name not in ("True", "False", "None") and is_operand
