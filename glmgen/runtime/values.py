"""Load generated C that gives some columns from others."""

import numpy as np

from glmgen.arrays import Array
from glmgen.runtime.build import ffi, load_library
from glmgen.runtime.reserve import Columns
from glmgen.runtime.threads import map_chunks

_INTERFACE = "void glmgen_values(size_t n, const double *const *in, double *const *out);"
_CHUNK_ROWS = 16_384


def load_values(source: str, count: int) -> Columns:
    function = load_library(source, _INTERFACE).glmgen_values

    def values(*columns: Array) -> list[Array]:
        inputs = [np.ascontiguousarray(column, np.float64) for column in columns]
        outputs = list(np.empty((count, len(inputs[0]))))

        def run(start: int) -> None:
            given, found = ([x[start : start + _CHUNK_ROWS] for x in side] for side in (inputs, outputs))
            function(len(given[0]), *([ffi.from_buffer("double[]", x) for x in side] for side in (given, found)))

        map_chunks(run, range(0, len(inputs[0]), _CHUNK_ROWS))
        return outputs

    return values
