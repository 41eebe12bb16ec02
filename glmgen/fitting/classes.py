"""The family that is fitted. A response may censor it, or give it its classes if it was given by name."""

from typing import TYPE_CHECKING, Any

from glmgen.compiler.vocabulary import MAX_SLOTS
from glmgen.errors import DataError
from glmgen.fitting.specification import Specification
from glmgen.inputs.arguments import is_partitioned, read_given
from glmgen.model.catalogue import SIZED_BY_DATA, as_family, sized
from glmgen.model.combinators import as_observed
from glmgen.model.family import Family
from glmgen.wording import listed

if TYPE_CHECKING:
    from glmgen.data.column import Column


def family_for(specification: Specification) -> Family:
    name, plain = specification.family, as_family(specification.family)
    if specification.formula is not None:
        from glmgen.formula.survival import censoring_in

        if censoring := censoring_in(specification.formula):
            return as_observed(plain, censoring)
    if not isinstance(name, str) or name not in SIZED_BY_DATA:
        return plain
    column = _response(specification, plain)
    levels = column.as_factor().observed_levels()
    if column.is_labels:
        fits_as_it_is = len(plain.support.classes()) == len(column.declared_levels)
    else:
        fits_as_it_is = set(levels) <= set(plain.support.classes())
    if (fits_as_it_is and SIZED_BY_DATA[name]) or not levels:
        return plain
    if not 2 <= len(levels) <= MAX_SLOTS + 1 or not (column.is_labels or all(level % 1 == 0 for level in levels)):
        raise DataError(
            f"the family {name!r} needs from 2 to {MAX_SLOTS + 1} classes, as labels or whole numbers, but the "
            f"response has {len(levels):,} values: {listed(levels, 5)}"
        )
    return sized(name, len(levels) if column.is_labels else tuple(map(int, levels)))


def _response(specification: Specification, family: Family) -> "Column":
    """Without the rows that are incomplete, if they are in memory."""
    from glmgen.data.frame import Frame
    from glmgen.data.reading import read_column
    from glmgen.formula.learning import frozen
    from glmgen.formula.values import as_column
    from glmgen.inputs.frames import Formulas

    data: Any = specification.data
    if specification.formula is None:
        return read_column(_distinct(specification.y), "y")
    if is_partitioned(data):
        if (name := specification.formula.partition("~")[0].strip().strip("`")) not in data.columns:
            raise DataError(f"on Dask, give the classes of {name} yourself, as in families.{family.name}(5)")
        return read_column(_distinct(data[name]), name)
    given = read_given(family, None, None, freq_weights=specification.freq_weights)
    formulas = Formulas.parse(family, specification.formula, None, data, given, specification.names)
    frame, response = formulas.complete(Frame.of(data)).frame, formulas.slots[0].response[0]
    return as_column(frozen(response, frame)[1], frame.n_rows, response.name)


def _distinct(values: Any) -> Any:
    if not is_partitioned(values):
        return values
    if hasattr(values, "drop_duplicates"):
        return values.drop_duplicates().compute()
    from dask.array import unique

    return unique(values).compute()
