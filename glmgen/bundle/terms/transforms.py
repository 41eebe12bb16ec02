"""Transforms in C. Every spline becomes a table of polynomials."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from glmgen.bundle.terms.code import Code, NoCError, Number, Several
from glmgen.formula.smooths import SMOOTHS, margin_values
from glmgen.formula.spline_pieces import Pieces, pieces_of, pieces_of_transform
from glmgen.formula.transforms import SPLINES, TRANSFORMS, options_of


def transformed(code: Code, name: str, state: Mapping[str, Any], values: Sequence[Any], keywords: Any) -> Any:
    if name not in TRANSFORMS:
        raise NoCError("it calls a function of your own")
    x, options = values[0], options_of(name, values, keywords)
    if name in SMOOTHS:
        return _smooth(code, state, [x, options.get("z"), options.get("w")])
    if name == "poly":
        return _polynomials(code, state, code.double(x), int(options["degree"]), options["raw"])
    if name not in SPLINES:
        return _scaled(code, state, x)
    is_bounded = options.get("extrapolation") in ("raise", "na", "zero", "clip")
    c = code.double(x)
    low, high = (code.double(float(state.get(f"{side}_bound", 0.0))) for side in ("lower", "upper"))
    inside = f"{c} >= {low} && {c} <= {high}"
    if options.get("extrapolation") == "clip":
        c = code.let(f"{c} < {low} ? {low} : {c} > {high} ? {high} : {c}")
    elif is_bounded and options["extrapolation"] != "zero":
        c = code.let(f"{inside} ? {c} : NAN")
    columns = _spline(code, c, pieces_of_transform(name, options, state))
    if options.get("extrapolation") == "zero":
        code.lines.append(f"for (int k = 0; k < {columns[1]} && !({inside}); k++) {columns[0]}[k] *= 0;")
    return _columns(*columns)


def _columns(array: str, count: int) -> Several:
    return Several(tuple(Number(f"{array}[{k}]") for k in range(count)))


def _scaled(code: Code, state: Mapping[str, Any], x: Any) -> Any:
    parts = x.parts if isinstance(x, Several) else (x,)
    centres, scales = (
        np.broadcast_to(default if state.get(key) is None else state[key], len(parts))
        for key, default in (("center", 0.0), ("scale", 1.0))
    )
    found = [
        Number("(({} - {}) / {})".format(*map(code.double, each))) for each in zip(parts, centres, scales, strict=True)
    ]
    return Several(tuple(found)) if isinstance(x, Several) else found[0]


def _polynomials(code: Code, state: Mapping[str, Any], x: str, degree: int, is_raw: bool) -> Several:
    if is_raw:
        return Several(tuple(Number(f"pow({x}, {k + 1})") for k in range(degree)))
    norms, monic = state["norms2"], ["0", "1"]
    for k in range(degree):
        centre, ratio = map(code.double, (state["alpha"][k], norms[k] / norms[k - 1] if k else 0.0))
        monic.append(code.let(f"({x} - {centre}) * {monic[-1]} - {ratio} * {monic[-2]}"))
    return Several(tuple(Number(f"({p} / {math.sqrt(norms[k])!r})") for k, p in enumerate(monic[2:], 1)))


def _smooth(code: Code, state: Mapping[str, Any], variables: Sequence[Any]) -> Several:
    product, width = "", 1
    for margin, x in zip(state["margins"], variables, strict=False):
        knots, is_cyclic = np.array(margin["knots"]), margin["is_cyclic"]
        own, count = _spline(code, code.double(x), pieces_of(partial(margin_values, margin), knots, 3, is_cyclic))
        if product:
            factor, own = own, code.array(width * count)
            cell = f"{product}[k / {count}] * {factor}[k % {count}]"
            code.lines.append(f"for (int k = 0; k < {width * count}; k++) {own}[k] = {cell};")
        product, width = own, width * count
    code.lines.append(f"for (int k = 0; k < {width}; k++) {product}[k] -= {code.table(state['centres'])}[k];")
    return _columns(product, width)


def _spline(code: Code, x: str, pieces: Pieces) -> tuple[str, int]:
    """An array of the basis's values, and its length."""
    knots, (_, count, terms) = pieces.edges[1:-1], pieces.series.shape
    if pieces.is_cyclic:
        first = code.double(knots[0])
        x = code.let(f"{first} + @mod({x} - {first}, {code.double(knots[-1] - knots[0])})")
    tables, values = f"{code.table(pieces.edges)}, {len(knots)}, {code.table(list(pieces.series))}", code.array(count)
    code.lines.append(f"@spline({x}, {tables}, {terms - 1}, {count}, {values});")
    return values, count
