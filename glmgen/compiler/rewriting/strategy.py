"""The equal forms among which the oracle chooses."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Strategy:
    """Each choice cures one kind of cancellation, at some cost in speed."""

    complements: bool = False  # Take log P from 1 - P as well, for sums that approach 1.
    expand_squares: bool = False  # Multiply out squares, for normal tails that cancel each other.
    hoist: bool = True  # Keep the data-only constant apart, to be summed once for a whole fit.


def strategies(slots: int) -> list[Strategy]:
    """List the strategies to try, cheapest first. Most problems need only the first."""
    if slots > 1:
        return [Strategy(), Strategy(expand_squares=True)]
    return [Strategy(), Strategy(complements=True, hoist=False), Strategy(expand_squares=True, hoist=False)]
