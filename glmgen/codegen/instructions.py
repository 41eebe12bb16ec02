"""A large program as tables of instructions. A C compiler reads those in a moment, where code would take a minute."""

import math
from typing import NamedTuple

from glmgen.compiler.ir import Program
from glmgen.compiler.ir.tape import record_tape

# Each operation on the registers a, b and c. A condition is a register too, of all bits or none.
_FORMS = {
    "add": "*a + *b",
    "sub": "*a - *b",
    "mul": "*a * *b",
    "div": "*a / *b",
    "neg": "-*a",
    "less": "(real)(*a < *b)",
    "less_equal": "(real)(*a <= *b)",
    "equal": "(real)(*a == *b)",
    "and": "(real)((mask)*a & (mask)*b)",
    "or": "(real)((mask)*a | (mask)*b)",
    "not": "(real)~(mask)*a",
    "select": "blend((mask)*a, *b, r[step[4]])",
    **{name: f"v{name}(*a)" for name in ("abs", "floor", "sqrt", "exp", "log", "log1p")},
}
_OWN = ("end", "input", "constant", "output")


class Instructions(NamedTuple):
    """`forms` has the C for each operation after the interpreter's own four, and `code` a table for each order."""

    forms: list[str]
    code: list[str]
    constants: list[list[str]]
    registers: int


def instructions(program: Program) -> Instructions:
    inputs = [*program.slots, *program.data]
    tapes = [record_tape(inputs, list(program.outputs(order).values())) for order in range(3)]
    forms = _FORMS | {table: f"POLYNOMIAL(*a, {table})" for tape in tapes for table in tape["tables"]}
    numbers = {name: number for number, name in enumerate([*_OWN, *forms])}
    code = [
        "\n".join(
            f"{numbers[tape['tables'][c] if name == 'polynomial' else name]},{to},{a},{b},{c},"
            for name, to, a, b, c in tape["code"]
        )
        for tape in tapes
    ]
    constants = [[c_number(x) for x in (*tape["constants"], 0.0)] for tape in tapes]
    return Instructions(list(forms.values()), code, constants, max(tape["registers"] for tape in tapes))


def c_number(x: float) -> str:
    return repr(x) if math.isfinite(x) else repr(x).upper().replace("INF", "INFINITY")
