"""The design that a formula's right-hand side makes of a frame."""

from glmgen.data.frame import Frame
from glmgen.inputs.arguments import Given
from glmgen.inputs.frames import Formulas, from_frame
from glmgen.model.catalogue import as_family


def design_of(terms, data, **names):
    """The Terms and the Design."""
    frame = Frame.of(data)
    frame = Frame(
        [*frame.names, "response"], frame.n_rows, lambda name, f=frame: f[name] if name in f else [0] * f.n_rows
    )
    inputs = from_frame(
        Formulas.parse(as_family("poisson"), f"response ~ {terms}", None, frame, Given({}, {}, {}), names), frame
    )
    return inputs.recipe.terms[0], inputs.likelihood.designs[0]


def columns_of(terms, data, **names):
    """Without the intercept."""
    design = design_of(f"0 + {terms}", data, **names)[1]
    return design.dense_rows(0, design.shape[0])
