"""An Estimate with its training rows, as the fields of a pickle."""

import pickle
from dataclasses import replace

import numpy as np

from glmgen.errors import GlmgenWarning, warn
from glmgen.inference.estimate import Estimate, Training
from glmgen.optional import require
from glmgen.storage import version_2
from glmgen.storage.records import Record, estimate_record, read_estimate
from glmgen.storage.values import PICKLE


def pickle_record(estimate: Estimate) -> Record:
    """The frame stays behind, since most of its columns may have nothing to do with the model."""
    record = estimate_record(estimate, PICKLE)
    if estimate.training is None:
        return record
    rows = estimate.rows("a whole pickle")
    # Partitions are Dask's tasks, which not every release of it or of glmgen can run. So they are packed apart.
    likelihood = rows.whole if rows.whole.is_local else require("cloudpickle", "dask").dumps(rows.whole)
    fields = {
        name: getattr(rows, name)
        for name in ("beta", "prior", "n_given", "unit", "smooth_precision", "random_precision")
    }
    return record | {"training": fields | {"whole": likelihood}}


def read_pickle_record(record: Record) -> Estimate:
    record = record if "method" in record else version_2.upgraded(record)
    estimate = read_estimate(record, PICKLE)
    if (rows := record.get("training")) is None:
        return estimate
    if isinstance(rows["whole"], bytes):
        try:
            rows = rows | {"whole": pickle.loads(rows["whole"])}
        except Exception as error:
            warn(GlmgenWarning(f"the model opens without its training rows, whose Dask tasks cannot be read: {error}"))
            return estimate
    return replace(estimate, training=Training(keep=np.isfinite(estimate.coef), **rows))
