"""How each language writes the IR's loop."""

from collections.abc import Iterable

from glmgen.codegen.listing import Dialect, PrintedLoop


def numpy_loop(dialect: Dialect, loop: PrintedLoop) -> list[str]:
    states, captured = ", ".join(loop.states), ", ".join(dict.fromkeys(loop.captured))
    return [
        f"def step({states}, {captured}):",
        *_indented([*loop.body, f"return [{', '.join(loop.following)}]"]),
        f"[{states}] = {'_fold' if loop.is_fold else '_repeat'}(step, [{', '.join(loop.initial)}], [{captured}])",
    ]


def vector_loop(dialect: Dialect, loop: PrintedLoop) -> list[str]:
    """A lane that has finished keeps its states while the others go on."""
    going = f"{loop.states[0]} != 0.0"
    following = [f"pick({going}, {text}, {name})" for name, text in zip(loop.states, loop.following, strict=True)]
    if loop.is_fold:  # Its counter is the same in every lane, so that one lookup serves all.
        following[1] = loop.following[1]
    return _in_c(dialect, loop._replace(following=following), f"any({going})")


def scalar_loop(dialect: Dialect, loop: PrintedLoop) -> list[str]:
    return _in_c(dialect, loop, f"{loop.states[0]} != 0.0")


def _in_c(dialect: Dialect, loop: PrintedLoop, condition: str) -> list[str]:
    following = [dialect.assignment(f"next_{x}", text) for x, text in zip(loop.states, loop.following, strict=True)]
    return [
        *(f"{dialect.number_type} {name} = {text};" for name, text in zip(loop.states, loop.initial, strict=True)),
        f"while ({condition}) {{",
        *_indented([*loop.body, *following, *(f"{name} = next_{name};" for name in loop.states)]),
        "}",
    ]


def _indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]
