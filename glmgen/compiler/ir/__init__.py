"""The intermediate representation: arithmetic and loops on rows, its derivatives, and bounds on its error."""

from glmgen.compiler.ir.graph import (
    CONDITIONS,
    Graph,
    Node,
    Polynomial,
    Table,
    exp,
    floor,
    log,
    log1p,
    maximum,
    minimum,
    schedule,
    select,
    sqrt,
    total,
    vanishing_product,
)
from glmgen.compiler.ir.interpreting import interpret
from glmgen.compiler.ir.program import Program
from glmgen.derivatives import indices, triangle

__all__ = [
    "CONDITIONS",
    "Graph",
    "Node",
    "Polynomial",
    "Program",
    "Table",
    "exp",
    "floor",
    "indices",
    "interpret",
    "log",
    "log1p",
    "maximum",
    "minimum",
    "schedule",
    "select",
    "sqrt",
    "total",
    "triangle",
    "vanishing_product",
]
