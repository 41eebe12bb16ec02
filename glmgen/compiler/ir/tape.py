"""IR nodes as a list of instructions on registers, for an interpreter: of balls in any precision, or of vectors."""

from collections.abc import Sequence
from typing import Any

from glmgen.compiler.ir.graph import Graph, Node, Polynomial, schedule, select


class ExactGraph(Graph):
    """Its constants are exact, so no arithmetic is done on them in doubles. Logic and sizes become choices."""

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


def record_tape(inputs: Sequence[str], outputs: Sequence[Node]) -> dict[str, Any]:
    """Plain data. Each instruction is its name, its register, and up to three numbers that say what it reads.

    Outputs come in their order, so that a run can stop after those that it needs.
    """
    steps: list[tuple[Node, int | None]] = []
    seen: set[Node] = set()
    for number, output in enumerate(outputs):
        seen.update(needed := schedule([output], seen))
        steps += [*((node, None) for node in needed), (output, number)]
    last_use = {read: k for k, (node, place) in enumerate(steps) for read in (node.args if place is None else [node])}
    registers: dict[Node, int] = {}
    constants: list[float] = []
    tables: list[Polynomial] = []
    free: list[int] = []
    code, count = [], 0
    for k, (node, place) in enumerate(steps):
        reads = node.args if place is None else (node,)
        numbers = [registers[read] for read in reads]
        free += [registers[read] for read in dict.fromkeys(reads) if last_use[read] == k]
        if place is None:
            registers[node], count = (free.pop(), count) if free else (count, count + 1)
            if node.op in ("input", "constant"):
                numbers = [inputs.index(node.detail) if node.op == "input" else len(constants)]
                constants += [node.detail] * (node.op == "constant")
            elif node.op == "polynomial":
                tables += [node.detail] * (node.detail not in tables)
                numbers += [0, tables.index(node.detail)]
        code.append([*((node.op, registers[node]) if place is None else ("output", place)), *[*numbers, 0, 0, 0][:3]])
    return {"code": code, "constants": constants, "registers": count, "tables": [table.name for table in tables]}
