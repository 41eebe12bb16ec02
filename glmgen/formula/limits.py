"""How large a formula may be. Each limit is checked before the work that it bounds."""

from glmgen.errors import DataError
from glmgen.expander.memory import memory_bytes

MOST_INTERACTIONS = 8_000
# Coding a term whose margins are absent weighs each subset of its factors.
MOST_FACTORS, MOST_SUBSETS = 8, 20_000
MOST_TRANSFORM_COLUMNS = 1_000
# Of those that hold a number for every row: all but plain columns and indicators.
MOST_COMPUTED_COLUMNS = 10_000
MOST_COLUMNS = 10_000_000
# Each weight costs a factorisation at every step of the marginal likelihood, so the time goes as their square or worse.
MOST_SMOOTHS, MOST_SMOOTH_COLUMNS, MOST_VARIANCE_PARAMETERS = 60, 2_000, 60
# An interaction with more empty cells than this has no columns for them.
MOST_EMPTY_CELLS = 1_000


def check_limit(count: int, limit: int, what: str, advice: str) -> None:
    if count > limit:
        raise DataError(f"{what} would number {min(count, 10**15):,} or more, and the limit is {limit:,}. {advice}")


def check_room(n_rows: int, n_columns: int, what: str) -> None:
    if 8 * n_rows * n_columns > memory_bytes():
        raise DataError(
            f"{what} would fill {8e-9 * n_rows * n_columns:,.0f} GB with {n_columns:,} columns, but there are "
            f"{1e-9 * memory_bytes():,.0f} GB of memory. Use fewer, or a Dask frame."
        )
