"""Print IR nodes as assignments. A Dialect holds all that differs between languages."""

import hashlib
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from glmgen.compiler.ir import CONDITIONS, Node, Table, schedule
from glmgen.compiler.ir.loops import Part, everything, with_loops

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "less": "<", "less_equal": "<=", "equal": "=="}
_PRECEDENCE = {"add": 1, "sub": 1, "mul": 2, "div": 2, "neg": 3} | dict.fromkeys(CONDITIONS, 0)
_ATOM = 4
_LONGEST_INLINE = 44


@dataclass(frozen=True)
class Dialect:
    """`forms` has a format string for each operation that is not infix, and for "nan" and "inf".

    Where a constant has another type than a value, the form "number" makes a value of it. With `outlines_loops`, each
    loop is a C function. Equal loops then share their code, and a compiler never meets one huge function.
    """

    forms: Mapping[str, str]
    loop: Callable[["Dialect", "PrintedLoop"], list[str]]
    number_type: str = ""
    condition_type: str = ""
    outlines_loops: bool = False

    def assignment(self, name: str, text: str, is_condition: bool = False) -> str:
        kind = self.condition_type if is_condition else self.number_type
        return f"const {kind} {name} = {text};" if kind else f"{name} = {text}"


class PrintedLoop(NamedTuple):
    """It goes on while its first state is not 0. The states' names then hold its results."""

    states: list[str]
    initial: list[str]
    captured: list[str]
    body: list[str]
    following: list[str]
    is_fold: bool


@dataclass(frozen=True)
class Listing:
    """Lines of code, the text of each result, a count of the work, and the variables that outlast a row.

    `functions` has the text of each function that the lines call, after those that it calls itself.
    """

    statements: tuple[str, ...]
    results: dict[str, str]
    inputs: tuple[str, ...]
    cost: str
    declarations: tuple[str, ...] = ()
    functions: tuple[str, ...] = ()


def listing(outputs: Mapping[str, Node], dialect: Dialect) -> Listing:
    printer, nodes = Printer(dialect), schedule(outputs.values())
    statements = printer.lines(nodes, outputs.values())
    results = {name: printer.text(node) for name, node in outputs.items()}
    inputs = tuple(node.detail for node in nodes if node.op == "input")
    return Listing(tuple(statements), results, inputs, _cost(list(everything(nodes))), (), tuple(printer.functions))


class Printer:
    def __init__(self, dialect: Dialect) -> None:
        self._dialect, self._taken = dialect, Counter[str]()
        self._printed: dict[Node, tuple[str, int]] = {}
        self._going: str | None = None  # In a loop, its first state.
        self.functions: dict[str, None] = {}

    def text(self, node: Node) -> str:
        return self._printed[node][0]

    def rename(self, node: Node, name: str) -> None:
        self._printed[node] = name, _ATOM

    def lines(self, nodes: Sequence[Node], outputs: Iterable[Node]) -> list[str]:
        """Name each value that is used twice or in a loop, has a label or is long. The rest are written in place."""
        uses = Counter([*(arg for node in nodes for arg in node.args * (1 + (node.op == "result"))), *outputs])
        lines = []
        for node in with_loops(nodes):
            if not isinstance(node, Node):
                lines += self._call_of(node) if self._dialect.outlines_loops else self._loop_in_place(node)
                continue
            text, precedence = _print(node, [self._printed[arg] for arg in node.args], self._dialect)
            if node.op == "call":
                name = self.name("called")
                lines.append(self._dialect.forms["called"].format(name, text))
                text, precedence = name, _ATOM
            elif node.args and (uses[node] > 1 or node.label or len(text) > _LONGEST_INLINE):
                name = self.name(f"{node.label}_" if node.label else "c" if node.op in CONDITIONS else "t")
                lines.append(self._dialect.assignment(name, text, node.op in CONDITIONS))
                text, precedence = name, _ATOM
            self._printed[node] = text, precedence
        return lines

    def _loop_in_place(self, part: Part) -> list[str]:
        names, lines = self.loop(part, list(map(self.text, part.initial)))
        self._printed |= {result: (names[k], _ATOM) for k, result in part.results.items()}
        return lines

    def loop(self, part: Part, initial: list[str]) -> tuple[list[str], list[str]]:
        """The names of its states, and its lines."""
        names = [self.name(f"{state.label}_") for state in part.states]
        self._printed |= {state: (name, _ATOM) for state, name in zip(part.states, names, strict=True)}
        self._going = names[0]
        body = self.lines(part.body, part.following)
        captured = [self.text(node) for node in part.captured if node.op != "constant"]
        loop = PrintedLoop(names, initial, captured, body, list(map(self.text, part.following)), part.is_fold)
        return names, self._dialect.loop(self._dialect, loop)

    def _call_of(self, part: Part) -> list[str]:
        function, given = self._outlined(part)
        states, initial = self.name("loop"), [f"spread({self.text(node)})" for node in part.initial]
        if self._going:  # A lane that has left the enclosing loop starts no other.
            initial[0] = f"pick({self._going} != 0.0, {self.text(part.initial[0])}, 0.0)"
        self._printed |= {result: (f"{states}[{k}]", _ATOM) for k, result in part.results.items()}
        values = [f"(real)({self.text(node)})" if node.op in CONDITIONS else self.text(node) for node in given]
        return [
            f"real {states}[] = {{{', '.join(initial)}}};",
            f"{function}({states}, (const real[]){{{', '.join(values or ['{0}'])}}});",
        ]

    def _outlined(self, part: Part) -> tuple[str, list[Node]]:
        """The name of a loop's function, which follows from its text, and the nodes that it must be given."""
        inner, captured = Printer(self._dialect), set(part.captured)
        read = (*(arg for node in part.body for arg in node.args), *part.following)
        used = [node for node in dict.fromkeys(read) if node in captured]
        given = [node for node in used if node.op != "constant"]
        lines = inner.lines([node for node in used if node.op == "constant"], ()) + ["(void)given;"] * (not given)
        for place, node in enumerate(given):
            inner.rename(node, f"(mask)given[{place}]" if node.op in CONDITIONS else f"given[{place}]")
        names, loop = inner.loop(part, [f"states[{k}]" for k in range(len(part.states))])
        lines += [*loop, *(f"states[{k}] = {names[k]};" for k in sorted(part.results))]

        body = "".join(f"    {line}\n" for line in lines)
        name = f"{part.states[0].label}_{hashlib.sha256(body.encode()).hexdigest()[:8]}"
        header = f"__attribute__((noinline)) static void {name}(real *restrict states, const real *restrict given)"
        self.functions |= inner.functions | {f"{header}\n{{\n{body}}}": None}
        return name, given

    def name(self, stem: str) -> str:
        self._taken[stem] += 1
        return f"{stem}{self._taken[stem]}"


def tables(outputs: Iterable[Node]) -> list[Table]:
    """List the tables that some nodes need."""
    return list(dict.fromkeys(node.detail for node in everything(schedule(outputs)) if isinstance(node.detail, Table)))


def _print(node: Node, args: list[tuple[str, int]], dialect: Dialect) -> tuple[str, int]:
    if node.op == "input":
        return node.detail, _ATOM
    if node.op == "given":
        is_number = node.args[0].op == "constant" and "number" in dialect.forms
        return (dialect.forms["number"].format(args[0][0]), _ATOM) if is_number else args[0]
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
    if node.op == "call":
        return dialect.forms["call"].format(node.detail, ", ".join(texts)), precedence
    if node.op == "item":
        return dialect.forms["item"].format(texts[0], node.detail), precedence
    if node.op == "neg":
        return f"-{texts[0]}", precedence
    return dialect.forms[node.op].format(*texts, table=node.detail), precedence


def _cost(nodes: list[Node]) -> str:
    calls = Counter(node.op for node in nodes if node.op in ("exp", "log", "log1p", "sqrt", "div", "polynomial"))
    details = ", ".join(f"{count} {op}" for op, count in sorted(calls.items()))
    return f"{sum(bool(node.args) for node in nodes)} operations" + (f", among them {details}" if details else "")
