"""The back ends: a Dialect and a template for each."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from glmgen.codegen.instructions import instructions
from glmgen.codegen.listing import Dialect, listing, tables
from glmgen.codegen.loops import numpy_loop, scalar_loop, vector_loop
from glmgen.codegen.steady import steady_listing
from glmgen.compiler.ir import CONDITIONS, Node, Program, schedule, select, triangle
from glmgen.compiler.ir.loops import everything, has_loops
from glmgen.compiler.ir.program import KIND_BITS
from glmgen.compiler.ir.review import standard
from glmgen.compiler.primitives import coefficients
from glmgen.templating import render
from glmgen.version import __version__

_FUNCTIONS = ("abs", "floor", "sqrt", "exp", "log", "log1p")
_BITWISE = {"and": "{} & {}", "or": "{} | {}", "not": "~{}"}
# In operations. Longer code is optimised less, and longer code with loops calls exp and log instead of copying them.
_LONG, _LONG_WITH_LOOPS = 1_000, 3_500
_MATH_TABLES = [coefficients.exp_remainder, coefficients.log_remainder]
_C_NUMBERS = {"nan": "NAN", "inf": "INFINITY"}

NUMPY = Dialect(
    {name: f"np.{name}({{}})" for name in _FUNCTIONS}
    | _BITWISE
    | {"select": "np.where({}, {}, {})", "polynomial": "_horner({}, _{table.name})", "nan": "np.nan", "inf": "np.inf"}
    | {"lookup": "np.take(_{table.name}, {}.astype(int))", "call": "{}({})", "called": "{} = {}", "item": "{}[{}]"},
    numpy_loop,
)
VECTOR_C = Dialect(
    {name: f"v{name}({{}})" for name in _FUNCTIONS}
    | _BITWISE
    | _C_NUMBERS
    | {"select": "pick({}, {}, {})", "polynomial": "POLYNOMIAL({}, {table.name})", "number": "spread({})"}
    | {"lookup": "spread({table.name}[(int){}[0]])"},
    vector_loop,
    number_type="real",
    condition_type="mask",
    outlines_loops=True,
)


def scalar_c(prefix: str = "", wide: bool = False) -> Dialect:
    """Plain C99 on doubles or long doubles. It needs `c/scalar.c.j2`'s tables and Horner function, with this prefix."""
    suffix = "l" * wide
    forms = {name: f"{'fabs' if name == 'abs' else name}{suffix}({{}})" for name in _FUNCTIONS} | _C_NUMBERS
    forms |= {"and": "{} && {}", "or": "{} || {}", "not": "!{}", "select": "({} ? {} : {})"}
    forms["polynomial"] = f"{prefix}horner{suffix}({{}}, {prefix}{{table.name}}, {{table.length}})"
    forms["lookup"] = f"{prefix}{{table.name}}[(int){{}}]"
    forms |= {"call": f"{prefix}{{}}({{}})", "called": f"const {prefix}results {{}} = {{}};", "item": "{}.at[{}]"}
    return Dialect(forms, scalar_loop, number_type="long double" if wide else "double", condition_type="int")


def template_context(program: Program, dialect: Dialect, formula: str, orders: int = 3) -> dict[str, Any]:
    """Gather what every template of a base function needs, with listings of so many orders."""
    second = program.outputs(2, program.second_guard) if program.second_guard and dialect is not NUMPY else {}
    nodes = [*program.outputs(2).values(), program.constant, program.valid, *second.values()]
    printed = partial(steady_listing, slots=program.slots) if dialect is VECTOR_C else listing
    parts = {f"order{order}": program.outputs(order) for order in range(orders)}
    if dialect is VECTOR_C and program.has_loops:  # Most of a loop's time goes on f, and its code is long.
        del parts["order1"]
        parts |= {"kind": {"kind": program.kind}} if program.kind else {}
    parts |= {"constant": {"f": program.constant}, "valid": {"valid": program.valid}}
    return {
        "version": __version__,
        "formula": formula,
        "program": program,
        "parts": {name: printed(outputs, dialect) for name, outputs in parts.items()},
        "second": printed(second, dialect) if second else None,
        "floor": standard(len(program.slots))[1],
        "limit": program.constant_limit if math.isfinite(program.constant_limit) else None,
        "tables": tables(nodes),
        "has_loops": has_loops(nodes),
        "triangle": triangle(len(program.slots)),
    }


def numpy_source(program: Program, formula: str) -> str:
    """Print a module that needs only NumPy. `formula` goes in its banner."""
    return render("numpy/kernel.py.j2", **template_context(program, NUMPY, formula))


def c_source(program: Program, formula: str, is_embedded: bool = False, lanes: int | None = None) -> str:
    """Print C whose row loops run on vector registers, for gcc and clang.

    If it `is_embedded`, it has no includes, no public name and no long double. By default the compiler's target
    sets the `lanes` of a vector.
    """
    outputs = program.outputs(2)
    length = sum(1 for _ in everything(schedule([*outputs.values(), program.second_guard or program.f])))
    return render(
        "c/kernel.c.j2",
        **template_context(program, VECTOR_C, formula, 0 if program.is_large else 3),
        is_embedded=is_embedded,
        lanes=lanes,
        kinds=2**KIND_BITS,
        instructions=instructions(program) if program.is_large else None,
        is_long=length > _LONG and not program.is_large,
        calls_math=program.has_loops and length > _LONG_WITH_LOOPS,
        math_tables=_MATH_TABLES,
        wide=listing(outputs, scalar_c(wide=True)) if program.wide and not is_embedded else None,
        wide_needs_horner=bool(tables(outputs.values())),
    )


SOURCES = {"numpy": numpy_source, "c": c_source}


def numpy_values_source(inputs: Sequence[str], nodes: Sequence[Node]) -> str:
    """Print a module whose function `values` gives the nodes' values."""
    part = listing({f"v{i}": node for i, node in enumerate(nodes)}, NUMPY)
    return render("numpy/values.py.j2", inputs=inputs, part=part, tables=tables(nodes), has_loops=has_loops(nodes))


def c_values_source(inputs: Sequence[str], nodes: Sequence[Node]) -> str:
    """The same in vector C, where a condition is 1 or 0."""
    numbers = [select(node, 1, 0) if node.op in CONDITIONS else node for node in nodes]
    slots = [name for name in inputs if name.startswith("u")]
    part = steady_listing({f"v{i}": node for i, node in enumerate(numbers)}, VECTOR_C, slots)
    return render(
        "c/values.c.j2",
        inputs=list(inputs),
        part=part,
        calls_math=True,
        tables=dict.fromkeys([*_MATH_TABLES, *tables(nodes)]),
    )
