"""Most fits hold a scale or a shape constant, so vector C keeps what depends on those alone from row to row."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from glmgen.codegen.listing import Dialect, Listing, Printer, listing
from glmgen.compiler.ir import CONDITIONS, Node, schedule
from glmgen.compiler.ir.loops import everything

# In additions. Where a slot does vary, its comparison and its stores cost about ten, so less is not worth keeping.
_COSTS = {"exp": 25, "log": 25, "log1p": 25, "polynomial": 10, "div": 5, "sqrt": 5}
_LEAST_COST = 50
# With more slots than this they are classes or cut points, which have no dear function of their own.
_MOST_SLOTS = 6


def steady_listing(outputs: Mapping[str, Node], dialect: Dialect, slots: Sequence[str]) -> Listing:
    """The same arithmetic as `listing` prints. Each set of later slots has its values redone only when it changes."""
    plain, nodes = listing(outputs, dialect), schedule(outputs.values())
    reads, groups, rest = _inputs_read(nodes), defaultdict[frozenset[str], list[Node]](list), list[Node]()
    for node in nodes:
        key = reads[node] if node.args else frozenset()
        (groups[key] if key <= set(slots[1:]) else rest).append(node)
    dear = [key for key, own in groups.items() if key and _cost(own) >= _LEAST_COST]
    if not dear or len(slots) > _MOST_SLOTS:
        return plain
    printer, statements, declarations = Printer(dialect), [], []
    for key in sorted(groups, key=lambda key: (len(key), sorted(key))):
        own = set(groups[key])
        wanted = [*outputs.values(), *(arg for node in nodes if node not in own for arg in node.args)]
        if key not in dear:
            statements += printer.lines(groups[key], [node for node in wanted if node in own])
            continue
        kept = [node for node in dict.fromkeys(wanted) if node in own]
        body, seen = printer.lines(groups[key], kept), {slot: printer.name(f"last_{slot}_") for slot in sorted(key)}
        for node in kept:
            name, kind = printer.name("kept"), "mask" if node.op in CONDITIONS else "real"
            body.append(f"{name} = {printer.text(node)};")
            declarations.append(f"{kind} {name} = ({kind})spread(0.0);")
            printer.rename(node, name)
        declarations += [f"real {last} = spread((double)NAN);" for last in seen.values()]
        body += [f"{last} = {slot};" for slot, last in seen.items()]
        changes = [f"any({slot} != {last})" for slot, last in seen.items()]
        statements += [f"if ({' || '.join(changes)}) {{", *(f"    {line}" for line in body), "}"]
    statements += printer.lines(rest, outputs.values())
    results = {name: printer.text(node) for name, node in outputs.items()}
    return replace(
        plain,
        statements=tuple(statements),
        results=results,
        declarations=tuple(declarations),
        functions=tuple(printer.functions),
    )


def _cost(nodes: Sequence[Node]) -> int:
    return sum(_COSTS.get(node.op, 1) for node in everything(nodes))


def _inputs_read(nodes: Sequence[Node]) -> dict[Node, frozenset[str]]:
    """The results of one loop are made together, so each reads what any of them does."""
    by_loop, reads = defaultdict[object, list[Node]](list), dict[Node, frozenset[str]]()
    for node in nodes:
        if node.op == "result":
            by_loop[node.detail[0]] += node.args
    for node in nodes:
        args = by_loop[node.detail[0]] if node.op == "result" else node.args
        reads[node] = frozenset([node.detail] * (node.op == "input")).union(*(reads[arg] for arg in args))
    return reads
