"""IR nodes as a list of instructions on registers, for an interpreter: of balls in any precision, or of vectors."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from glmgen.compiler.ir.graph import Graph, Node, Table, schedule, select, total
from glmgen.compiler.ir.loops import has_loops, with_loops


class ExactGraph(Graph):
    """Its constants are exact, so no arithmetic is done on them in doubles. Logic and sizes become choices."""

    rounding = 2.0**-200  # That of its tables.

    def lookup(self, parts: Sequence[Table], counter: Node) -> Node:
        return total(self.make("lookup", counter, detail=part) for part in parts)

    def settled(self, x: Node) -> Node:
        return self.make("settled", x)

    def widened(self, x: Node, error: Node) -> Node:
        return self.make("widened", x, error)

    def depth(self) -> Node:
        return self.make("depth")

    def _simplify(self, op: str, args: tuple[Node, ...], detail: Any) -> Node | None:
        a, b = args[0], args[-1]
        match op:
            case "and":
                return select(a, b, 0)
            case "or":
                return select(a, 1, b)
            case "not":
                return select(a, 0, 1)
            case "less_equal":
                return ~(b < a)
            case "abs":
                return select(a > 0, a, -a)
        is_arithmetic = op not in ("select", "neg", "less", "equal") and all(x.op == "constant" for x in args)
        return None if is_arithmetic else super()._simplify(op, args, detail)


class _Step(NamedTuple):
    """`number` is an input's, a constant's, an output's or a table's, or the step to which a jump leads."""

    name: str
    writes: Hashable | None
    reads: Sequence[Hashable] = ()
    number: Any = None


def record_tape(inputs: Sequence[str], outputs: Sequence[Node]) -> dict[str, Any]:
    """Plain data. Each instruction is its name, its register, and up to three numbers that say what it reads.

    Outputs come in their order, so that a run can stop after those that it needs.
    """
    steps: list[_Step] = []
    seen: set[Node] = set()
    if has_loops(outputs):  # A loop gives all its results at once.
        seen.update(needed := schedule(outputs))
        _append(steps, needed)
    for number, output in enumerate(outputs):
        seen.update(needed := schedule([output], seen))
        _append(steps, needed)
        steps.append(_Step("output", None, [output], number))
    return _in_registers(steps, inputs)


def _append(steps: list[_Step], nodes: Sequence[Node]) -> None:
    for item in with_loops(nodes):
        if isinstance(item, Node):
            steps.append(_Step("move" if item.op == "given" else item.op, item, item.args, item.detail))
            continue
        steps += [_Step("move", state, [first]) for state, first in zip(item.states, item.initial, strict=True)]
        top = len(steps)
        steps.append(_Step("leave", None))
        _append(steps, item.body)
        steps += [_Step("move", (state,), [new]) for state, new in zip(item.states, item.following, strict=True)]
        steps += [_Step("move", state, [(state,)]) for state in item.states]
        steps.append(_Step("repeat", None, [*item.states, *item.captured], top))
        steps[top] = _Step("leave", None, item.states[:1], len(steps))
        steps += [_Step("move", result, [item.states[k]]) for k, result in item.results.items()]


def _in_registers(steps: Sequence[_Step], inputs: Sequence[str]) -> dict[str, Any]:
    last_use = {value: k for k, step in enumerate(steps) for value in (step.writes, *step.reads)}
    registers: dict[Hashable, int] = {}
    constants: list[float] = []
    tables: list[Table] = []
    starts: dict[Table, int] = {}
    free: list[int] = []
    code, count = [], 0
    for k, (name, writes, reads, number) in enumerate(steps):
        numbers = [registers[read] for read in reads][:3]
        free += [registers[read] for read in dict.fromkeys(reads) if last_use[read] == k]
        if writes is not None and writes not in registers:
            registers[writes], count = (free.pop(), count) if free else (count, count + 1)
        if name in ("input", "constant"):
            numbers = [inputs.index(number) if name == "input" else len(constants)]
            constants += [number] * (name == "constant")
        elif name == "lookup":  # Its table lies among the constants.
            if number not in starts:
                starts[number] = len(constants)
                constants += number.coefficients
            numbers += [0, starts[number]]
        elif name == "polynomial":
            tables += [number] * (number not in tables)
            numbers += [0, tables.index(number)]
        code.append([name, number if writes is None else registers[writes], *[*numbers, 0, 0, 0][:3]])
    return {"code": code, "constants": constants, "registers": count, "tables": [table.name for table in tables]}
