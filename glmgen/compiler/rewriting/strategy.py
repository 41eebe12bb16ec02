"""The equal forms among which the oracle chooses."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Strategy:
    """Each choice cures one kind of cancellation, at some cost in speed."""

    complements: bool = False  # Take log P from 1 - P as well, for sums that approach 1.
    expand_squares: bool = False  # Multiply out squares, for normal tails that cancel each other.
    second_order: bool = False  # Put one more term in the asymptotes.
    centred: bool = False  # Give exp and softplus of a tiny argument their Taylor terms as heads.
    chain: bool = False  # Take a log-sum-exp pair by pair, so that it has heads.
    peel: bool = False  # Treat the ends of a discrete support as cases, in which constants cancel exactly.
    hoist: bool = True  # Keep the data-only constant apart, to be summed once for a whole fit.


def strategies(slots: int) -> list[Strategy]:
    """List the strategies to try, cheapest first. Most problems need only the first."""
    if slots > 1:
        chained = [Strategy(chain=True)] if slots <= 4 else []
        return [Strategy(), Strategy(expand_squares=True), *chained, Strategy(second_order=True)]
    return [
        Strategy(),
        Strategy(complements=True, hoist=False),
        Strategy(second_order=True, hoist=False),
        Strategy(second_order=True, centred=True, hoist=False),
        Strategy(peel=True, hoist=False),
        Strategy(expand_squares=True, hoist=False),
        Strategy(complements=True, second_order=True, hoist=False),
    ]
