"""A tape as a bundle holds it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from glmgen.bundle.prefixing import prefixed
from glmgen.codegen.instructions import c_number
from glmgen.runtime.tapes import encoded, error_floor, interpreter_context
from glmgen.templating import render

# Its registers are on the stack, at 224 bytes each. A bundle does without a tape that is larger.
_MOST_REGISTERS, _MOST_INSTRUCTIONS = 1_000, 50_000


@dataclass(frozen=True)
class BundledTape:
    code: list[int]
    constants: list[str]
    operations: frozenset[str]
    registers: int
    outputs: int
    slots: int
    floor: float


def bundled(record: Mapping[str, Any], slots: int) -> BundledTape | None:
    if record["registers"] > _MOST_REGISTERS or len(record["code"]) > _MOST_INSTRUCTIONS:
        return None
    constants = list(map(c_number, record["constants"]))
    names = [name for name, *_ in record["code"]]
    sizes = (record["registers"], names.count("output") - 1, slots)
    return BundledTape(encoded(record), constants or ["0"], frozenset(names), *sizes, error_floor(slots))


def interpreter(tapes: Sequence[BundledTape], prefix: str) -> str:
    """The C that runs these tapes, with the bundle's prefix on every name, as on all its others."""
    source = render("c/tape.c.j2", **interpreter_context({name for tape in tapes for name in tape.operations}))
    return prefixed(source, prefix, ["ball", "tape", "LIMBS", "MOST_TERMS", r"DO_\w+"])
