"""Print IR nodes as assignments. A Dialect holds all that differs between languages."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from glmgen.compiler.ir import CONDITIONS, Node, Polynomial, Program, schedule

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "less": "<", "less_equal": "<=", "equal": "=="}
_PRECEDENCE = {"add": 1, "sub": 1, "mul": 2, "div": 2, "neg": 3} | dict.fromkeys(CONDITIONS, 0)
_ATOM = 4
_LONGEST_INLINE = 44


@dataclass(frozen=True)
class Dialect:
    """`forms` has a format string for each operation that is not infix, and for "nan" and "inf"."""

    forms: Mapping[str, str]
    number_type: str = ""
    condition_type: str = ""


@dataclass(frozen=True)
class Listing:
    """Statements as (type, name, text), the text of each result, and a count of the work."""

    statements: tuple[tuple[str, str, str], ...]
    results: dict[str, str]
    inputs: tuple[str, ...]
    cost: str


def listing(outputs: Mapping[str, Node], dialect: Dialect) -> Listing:
    """Name each value that is used twice, has a label or is long. The rest are written in place."""
    nodes = schedule(outputs.values())
    uses = Counter([*(arg.index for node in nodes for arg in node.args), *(node.index for node in outputs.values())])
    printed: dict[int, tuple[str, int]] = {}
    statements, taken = [], Counter[str]()
    for node in nodes:
        text, precedence = _print(node, [printed[arg.index] for arg in node.args], dialect)
        if node.args and (uses[node.index] > 1 or node.label or len(text) > _LONGEST_INLINE):
            stem = node.label or ("c" if node.op in CONDITIONS else "t")
            taken[stem] += 1
            name = f"{stem}{'_' * bool(node.label)}{taken[stem]}"
            statements.append((dialect.condition_type if node.op in CONDITIONS else dialect.number_type, name, text))
            text, precedence = name, _ATOM
        printed[node.index] = text, precedence
    results = {name: printed[node.index][0] for name, node in outputs.items()}
    return Listing(tuple(statements), results, tuple(node.detail for node in nodes if node.op == "input"), _cost(nodes))


def listings(program: Program, dialect: Dialect, orders: int) -> dict[str, Listing]:
    """Print each part of a base function: `order0`, `order1`, `order2`, `constant` and `valid`."""
    parts = {f"order{order}": program.outputs(order) for order in range(orders)}
    parts |= {"constant": {"f": program.constant}, "valid": {"valid": program.valid}}
    return {name: listing(outputs, dialect) for name, outputs in parts.items()}


def polynomials(outputs: Iterable[Node]) -> list[Polynomial]:
    """List the coefficient tables that some nodes need."""
    return list(dict.fromkeys(node.detail for node in schedule(outputs) if node.op == "polynomial"))


def _print(node: Node, args: list[tuple[str, int]], dialect: Dialect) -> tuple[str, int]:
    if node.op == "input":
        return node.detail, _ATOM
    if node.op == "constant":
        size = abs(node.detail)
        text = repr(size) if math.isfinite(size) else dialect.forms[repr(size)]
        return ("-" + text, _PRECEDENCE["neg"]) if node.detail < 0 else (text, _ATOM)
    precedence = _PRECEDENCE.get(node.op, _ATOM)
    # Rounding depends on the grouping, so a right operand of the same rank keeps its brackets.
    needed = [1, 1] if node.op in CONDITIONS else [precedence, precedence + 1]
    if node.op in ("neg", "not"):
        needed = [_ATOM]
    texts = [text for text, _ in args]
    if precedence < _ATOM:
        texts = [text if rank >= least else f"({text})" for (text, rank), least in zip(args, needed, strict=True)]
    if node.op in _INFIX:
        return f" {_INFIX[node.op]} ".join(texts), precedence
    if node.op == "neg":
        return f"-{texts[0]}", precedence
    return dialect.forms[node.op].format(*texts, table=node.detail), precedence


def _cost(nodes: list[Node]) -> str:
    calls = Counter(node.op for node in nodes if node.op in ("exp", "log", "log1p", "sqrt", "div", "polynomial"))
    details = ", ".join(f"{count} {op}" for op, count in sorted(calls.items()))
    return f"{sum(bool(node.args) for node in nodes)} operations" + (f", among them {details}" if details else "")
