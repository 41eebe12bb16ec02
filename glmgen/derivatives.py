"""The order in which a base function gives its distinct derivatives."""


def triangle(size: int) -> list[tuple[int, int]]:
    """List the indices of a lower triangle, by rows."""
    return [(j, k) for j in range(size) for k in range(j + 1)]


def indices(slots: int, order: int) -> list[tuple[int, ...]]:
    """For f and each distinct derivative up to an order, the slots that it is taken in, in falling order."""
    levels: list[list[tuple[int, ...]]] = [[()]]
    for _ in range(order):
        levels.append([(*index, k) for index in levels[-1] for k in range(index[-1] + 1 if index else slots)])
    return [index for level in levels for index in level]


def thirds_among(slots: int, varied: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The distinct third derivatives that have at least two of their indices among some slots."""
    return [index for index in indices(slots, 3) if len(index) == 3 and sum(j in varied for j in index) >= 2]
