"""Read a column of any library and dtype. The same values give the same Column."""

import contextlib
import sys
from typing import Any

import numpy as np
import pandas as pd

from glmgen.data.column import Column, Kind
from glmgen.errors import DataError

_NUMERIC_KINDS = {"f": Kind.NUMBER, "i": Kind.INTEGER, "u": Kind.INTEGER, "b": Kind.BOOLEAN}
_FLOATING_OBJECTS = {"floating", "mixed-integer-float", "integer-na", "empty"}


def read_column(values: object, name: str) -> Column:
    if isinstance(values, Column):
        return values
    library = type(values).__module__.partition(".")[0]
    if library == "polars" and hasattr(values, "dtype"):
        return _from_polars(values, name)
    if library == "pyarrow" and hasattr(values, "type"):
        return _from_arrow(values, name)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return _from_pandas(values if isinstance(values, pd.Series) else pd.Series(values), name)
    array = np.asanyarray(values, object if isinstance(values, list | tuple) else None)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise DataError(f"{name} must be one column, but it has shape {array.shape}")
    if np.ma.isMaskedArray(array):
        return _from_objects(np.where(np.ma.getmaskarray(array), np.array(None), array.astype(object)), name)
    if array.dtype.kind in _NUMERIC_KINDS:
        return Column(_NUMERIC_KINDS[array.dtype.kind], np.asarray(array))
    return _from_objects(array, name) if array.dtype == object else _from_pandas(pd.Series(array), name)


def _from_pandas(series: pd.Series, name: str) -> Column:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _factor(series.cat.codes.to_numpy(), dtype.categories, dtype.ordered)
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(sys.modules["pyarrow"].chunked_array(series), name)
    if isinstance(dtype, pd.SparseDtype):
        return _from_pandas(series.sparse.to_dense(), name)
    if dtype.kind in _NUMERIC_KINDS:
        kind = _NUMERIC_KINDS[dtype.kind]
        if isinstance(dtype, np.dtype):
            return Column(kind, series.to_numpy())
        if kind is Kind.NUMBER:
            return Column(kind, series.to_numpy(dtype.numpy_dtype, na_value=np.nan))
        return Column(kind, series.to_numpy(dtype.numpy_dtype, na_value=0), gaps=series.isna().to_numpy())
    if dtype.kind in "mM":
        return Column(Kind.TIME, series.array)
    if dtype.kind == "c":
        raise DataError(f"{name} holds complex numbers. Take their real part or their size.")
    return _from_objects(series.to_numpy(), name) if dtype == np.dtype(object) else _labels(series, name)


def _from_objects(values: Any, name: str) -> Column:
    if (kind := pd.api.types.infer_dtype(values, skipna=True)) == "string":
        return _labels(values, name)
    gaps = pd.isna(values)
    present, kind = values[~gaps], pd.api.types.infer_dtype(values[~gaps])
    if kind == "integer" or (kind == "decimal" and all(_is_written_whole(number) for number in present)):
        return _integers([int(number) for number in np.where(gaps, 0, values)], gaps)
    if kind == "boolean":
        return Column(Kind.BOOLEAN, np.where(gaps, False, values).astype(bool), gaps=gaps)
    texts = [value for value in present if isinstance(value, str)] if kind.startswith("mixed") else []
    if kind in _FLOATING_OBJECTS or kind == "decimal" or (kind.startswith("mixed") and not texts):
        with contextlib.suppress(TypeError, ValueError):
            return Column(Kind.NUMBER, np.where(gaps, np.nan, values).astype(np.float64))
    if texts:
        raise DataError(
            f"{name} mixes text, such as {texts[0]!r}, with other values. Correct those cells, or make the whole "
            "column text if it is a factor."
        )
    return _labels(values, name)


def _is_written_whole(number: Any) -> bool:
    """A database keeps long identifiers as decimals with no fraction."""
    return number.is_finite() and number.as_tuple().exponent >= 0


def _integers(whole: list[int], gaps: Any) -> Column:
    try:
        return Column(Kind.INTEGER, np.array(whole, np.int64), gaps=gaps)
    except OverflowError:
        return Column(Kind.INTEGER, np.array(whole, object), gaps=gaps)


def _labels(values: Any, name: str) -> Column:
    try:
        codes, levels = pd.factorize(values, sort=True)
    except TypeError as error:
        raise DataError(f"{name} holds neither numbers nor labels: {error}") from None
    levels = pd.Index(levels, tupleize_cols=False)
    return Column(Kind.TEXT if levels.inferred_type in ("string", "empty") else Kind.FACTOR, codes, levels)


def _factor(codes: Any, levels: Any, is_ordered: bool) -> Column:
    return Column(Kind.FACTOR, codes, pd.Index(levels, tupleize_cols=False), is_ordered=bool(is_ordered))


def _from_arrow(array: Any, name: str) -> Column:
    arrow = sys.modules["pyarrow"]
    array, types = array if isinstance(array, arrow.ChunkedArray) else arrow.chunked_array([array]), arrow.types
    if types.is_dictionary(array.type):
        whole = array.unify_dictionaries().combine_chunks()
        codes = whole.indices.cast(arrow.int64()).fill_null(-1).to_numpy()
        entries = _from_arrow(whole.dictionary, name).as_factor()
        labels = Column(Kind.FACTOR, np.append(entries.values, -1)[codes], entries.levels)
        if not array.type.ordered:  # Its order is then only that of the rows.
            return Column(entries.kind, labels.values, labels.levels)
        order = [labels.declared_levels[code] for code in dict.fromkeys(entries.values) if code >= 0]
        return labels.with_levels(order, name, is_ordered=True)
    if types.is_decimal(array.type) and array.type.scale > 0:
        array = array.cast(arrow.string()).cast(arrow.float64())  # By way of text, it is rounded as the text would be.
    if types.is_integer(array.type) or types.is_boolean(array.type):
        kind = Kind.INTEGER if types.is_integer(array.type) else Kind.BOOLEAN
        filled = array.fill_null(0 if kind is Kind.INTEGER else False) if array.null_count else array
        return Column(kind, filled.to_numpy(), gaps=array.is_null().to_numpy() if array.null_count else None)
    return _from_pandas(array.to_pandas(date_as_object=False), name)


def _from_polars(series: Any, name: str) -> Column:
    pl, dtype = sys.modules["polars"], series.dtype
    if dtype in (pl.String, pl.Categorical):
        series = series.cast(pl.String)
        series = series.cast(pl.Enum(series.drop_nulls().unique().sort()))
    if series.dtype == pl.Enum:
        codes = series.to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
        levels = pd.Index(series.dtype.categories.to_list())
        return _factor(codes, levels, is_ordered=True) if dtype == pl.Enum else Column(Kind.TEXT, codes, levels)
    if dtype == pl.Decimal and dtype.scale > 0:
        return read_column(series.cast(pl.String).cast(pl.Float64).to_numpy(), name)
    if dtype == pl.Decimal or "128" in str(dtype):
        return read_column(series.to_list(), name)
    if (dtype.is_integer() or dtype == pl.Boolean) and series.null_count():
        filled = series.fill_null(0 if dtype.is_integer() else False).to_numpy()
        return Column(_NUMERIC_KINDS[filled.dtype.kind], filled, gaps=series.is_null().to_numpy())
    if zone := getattr(dtype, "time_zone", None):
        return read_column(pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(zone), name)
    return read_column(series.to_numpy(), name)
