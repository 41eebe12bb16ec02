"""A large program as tables of instructions. A C compiler reads those in a moment, where code would take a minute."""

import math
from typing import NamedTuple

from glmgen.compiler.ir import Program
from glmgen.compiler.ir.tape import record_tape

# Each operation on the registers a, b and c. A condition is a register too, of all bits or none.
_FORMS = {
    "add": "a[v] + b[v]",
    "sub": "a[v] - b[v]",
    "mul": "a[v] * b[v]",
    "div": "a[v] / b[v]",
    "neg": "-a[v]",
    "less": "(real)(a[v] < b[v])",
    "less_equal": "(real)(a[v] <= b[v])",
    "equal": "(real)(a[v] == b[v])",
    "and": "(real)((mask)a[v] & (mask)b[v])",
    "or": "(real)((mask)a[v] | (mask)b[v])",
    "not": "(real)~(mask)a[v]",
    "select": "blend((mask)a[v], b[v], r[step[4]][v])",
    **{name: f"v{name}(a[v])" for name in ("abs", "floor", "sqrt", "exp", "log", "log1p")},
}
# The vectors in a register, and in all of them, which are on a thread's stack.
_WIDEST, _MOST_VECTORS = 8, 4_096
_OWN = ("end", "input", "constant", "output")


class Instructions(NamedTuple):
    """`forms` has the C for each operation after the interpreter's own four, and `code` a table for each order."""

    forms: list[str]
    code: list[str]
    constants: list[list[str]]
    registers: int
    width: int


def instructions(program: Program) -> Instructions:
    inputs = [*program.slots, *program.data]
    tapes = [record_tape(inputs, list(program.outputs(order).values())) for order in range(3)]
    forms = _FORMS | {table: f"POLYNOMIAL(a[v], {table})" for tape in tapes for table in tape["tables"]}
    numbers = {name: number for number, name in enumerate([*_OWN, *forms])}
    code = [
        "\n".join(
            f"{numbers[tape['tables'][c] if name == 'polynomial' else name]},{to},{a},{b},{c},"
            for name, to, a, b, c in tape["code"]
        )
        for tape in tapes
    ]
    constants = [[c_number(x) for x in (*tape["constants"], 0.0)] for tape in tapes]
    registers = max(tape["registers"] for tape in tapes)
    width = min(max(_MOST_VECTORS // registers, 1), _WIDEST)
    return Instructions(list(forms.values()), code, constants, registers, width)


def c_number(x: float) -> str:
    return repr(x) if math.isfinite(x) else repr(x).upper().replace("INF", "INFINITY")
