"""Evaluate IR nodes directly, in NumPy."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from glmgen.compiler.ir.graph import Node, apply, schedule
from glmgen.compiler.ir.loops import Part, with_loops


def interpret(outputs: Sequence[Node], inputs: Mapping[str, np.ndarray]) -> np.ndarray:
    """Work in the inputs' own precision. The result has one column for each output."""
    nodes, shape = schedule(outputs), np.broadcast_shapes(*map(np.shape, inputs.values()))
    values = {node: inputs[node.detail] if node.op == "input" else node.detail for node in nodes if not node.args}
    with np.errstate(all="ignore"):
        _run([item for item in with_loops(nodes) if isinstance(item, Part) or item.args], values, shape[0])
    return np.stack([np.broadcast_to(values[node], shape) for node in outputs], axis=-1)


def _run(items: Sequence[Node | Part], values: dict[Node, Any], count: int) -> None:
    for item in items:
        if isinstance(item, Node):
            values[item] = apply(item.op, [values[argument] for argument in item.args], item.detail)
            continue
        rows, body, local = np.arange(count), list(with_loops(item.body)), {x: values[x] for x in item.captured}
        states, last = [values[x] for x in item.initial], np.empty((len(item.states), count))
        while len(rows):
            local |= zip(item.states, states, strict=True)
            if not np.all(going := np.broadcast_to(states[0] != 0, len(rows))):
                last[:, rows] = np.broadcast_arrays(*states, rows)[:-1]
                kept = ((node, local[node]) for node in (*item.states, *item.captured))
                rows, local = rows[going], {node: x[going] if np.ndim(x) else x for node, x in kept}
            if not len(rows):
                break
            _run(body, local, len(rows))
            states = [local[node] for node in item.following]
        values |= {node: last[k] for k, node in item.results.items()}
