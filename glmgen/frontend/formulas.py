"""Read formulas with formulaic, and learn their levels, contrasts and transforms from the training rows."""

import ast
import builtins
import contextlib
import inspect
import re
from collections import ChainMap
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts
from formulaic.utils.code import sanitize_variable_names

from glmgen.errors import DataError, GlmgenWarning, warn
from glmgen.expander import Design
from glmgen.results.allowed import STATEFUL, check_term
from glmgen.results.frames import Column, Frame, as_column, is_labels, listed, observed_levels
from glmgen.results.terms import (
    Coding,
    Marked,
    Product,
    Terms,
    Variable,
    label_column,
    named_columns,
    number_columns,
    unwrapped,
)

# A term as formulaic parses it: the expression and the way to evaluate it, for each factor.
Shape = tuple[tuple[str, str], ...]
_MANY_LEVELS = 20


class Parsed:
    """A formula whose columns are known, but whose levels and transforms are not yet learnt."""

    def __init__(self, text: str, frame: Frame, has_response: bool, taken: tuple[str, ...] = ()) -> None:
        """A `.` stands for every column but the response's and those `taken` by weights, offsets and the like."""
        if not isinstance(text, str):
            raise DataError(f"a formula must be text, such as 'y ~ x + g', not {type(text).__name__}")
        available = tuple(name for name in frame.names if isinstance(name, str) and name not in taken)
        left, right = _parse(text, available if "." in text else ())
        if has_response and [len(term) for term in left] != [1]:
            raise DataError(f"the formula {text!r} needs one response before the ~, as in 'y ~ x'")
        if left and not has_response:
            raise DataError(f"only the first formula has a response. Write {text!r} as '~ …'.")
        self.terms = Terms(text.strip(), {})
        self.response = self._variable(frame, *left[0][0]) if left else None
        self._shapes = []
        for term in right:
            if any(how == "python" and expression.startswith("offset(") for expression, how in term):
                if len(term) > 1:
                    raise DataError(f"an offset cannot be part of an interaction, as it is in {text!r}")
                self.terms.offsets.append(self._variable(frame, *term[0]))
            else:
                self._shapes.append(term)
                self.terms.variables |= {key: self._variable(frame, key, how) for key, how in term if how != "literal"}

    @property
    def inputs(self) -> list[str]:
        return [name for variable in self.variables for name in variable.inputs]

    @property
    def variables(self) -> list[Variable]:
        return [*([self.response] if self.response else []), *self.terms.variables.values(), *self.terms.offsets]

    def read_response(self, frame: Frame) -> Column:
        assert self.response is not None
        values = self.terms.evaluate(self.response, frame, learn=True)
        labels = labels_of(values, self.response.expression)
        return as_column(unwrapped(values), self.response.expression) if labels is None else labels

    def learn(self, frame: Frame, levels: Mapping[str, pd.Categorical]) -> Design:
        """Complete `terms` from rows with no missing values, and give their design. `levels` outrank the frame's."""
        terms = self.terms
        values = {key: terms.evaluate(variable, frame, learn=True) for key, variable in terms.variables.items()}
        for variable in terms.offsets:
            terms.evaluate(variable, frame, learn=True)
        terms.unfrozen = [
            variable.expression
            for variable in self.variables[self.response is not None :]
            if _depends_on_other_rows(terms, variable, frame)
        ]
        for key, variable in terms.variables.items():
            is_marked = isinstance(values[key], Marked)
            whole = (
                values[key]._replace(data=levels[key]) if is_marked and key in levels else levels.get(key, values[key])
            )
            _learn_coding(variable, whole)
        spanning = frozenset(key for key, variable in terms.variables.items() if variable.reduced is not None)
        terms.products = [Product(list(factors), scale) for factors, scale in _products(tuple(self._shapes), spanning)]
        return terms.design(frame, values)

    def _variable(self, frame: Frame, expression: str, how: str) -> Variable:
        if how != "python":
            return Variable(expression, True, [frame.require(expression)])
        _refuse_repeated_transforms(expression)
        inputs = []
        for name, is_called in _names_in(expression):
            if name in frame.names and not is_called:
                inputs.append(name)
            elif name not in TRANSFORMS and name != "offset" and not self._capture(name, frame.n_rows):
                if is_called:
                    hint = f". Write np.{name}." * hasattr(np, name)
                    raise DataError(f"the function {name} in the term {expression} is not defined{hint}")
                frame.require(name)
        return Variable(expression, False, inputs)

    def _capture(self, name: str, n_rows: int) -> bool:
        """Keep a function or a constant of the caller's. A value for each row must be a column, to predict with."""
        names = _callers_names()
        if name not in names:
            return hasattr(builtins, name)
        if isinstance(names[name], np.ndarray | pd.Series | pd.DataFrame) and np.shape(names[name])[:1] == (n_rows,):
            return False
        self.terms.context[name] = names[name]
        return True


def _callers_names() -> Mapping[str, Any]:
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "glmgen":
        frame = frame.f_back
    return {} if frame is None else ChainMap(frame.f_locals, frame.f_globals)


def _refuse_repeated_transforms(expression: str) -> None:
    """formulaic keeps the state of only one of two equal calls, so the other would change with the data."""
    nodes = ast.walk(ast.parse(sanitize_variable_names(expression, {}, {}), mode="eval"))
    calls = [
        ast.unparse(node) for node in nodes if isinstance(node, ast.Call) and getattr(node.func, "id", "") in STATEFUL
    ]
    if repeated := [call for call in calls if calls.count(call) > 1]:
        raise DataError(f"the term {expression} has {repeated[0]} twice. Write it once, as a power, or split the term.")


def _names_in(expression: str) -> list[tuple[str, bool]]:
    """The free names of a Python expression, each with whether it is called. `a b` and Q("a b") name columns."""
    aliases: dict[str, str] = {}
    tree = ast.parse(sanitize_variable_names(expression, {}, aliases), mode="eval")
    nodes = list(ast.walk(tree))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = [call.func for call in calls]
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    found = [(aliases.get(node.id, node.id), node in called) for node in names if node.id not in bound]
    quoted = [call.args[0] for call in calls if getattr(call.func, "id", "") == "Q" and call.args]
    found += [(str(node.value), False) for node in quoted if isinstance(node, ast.Constant)]
    return list(dict.fromkeys(found))


@lru_cache(maxsize=128)
def _parse(text: str, available: tuple[str, ...]) -> tuple[list[Shape], list[Shape]]:
    try:
        formula = Formula(text, _context={"__formulaic_variables_available__": available})
    except (FormulaicError, SyntaxError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        raise DataError(f"cannot read the formula {text!r}: {reason}") from None
    sides = (formula.lhs, formula.rhs) if hasattr(formula, "lhs") else (SimpleFormula([]), formula)
    if not all(isinstance(side, SimpleFormula) for side in sides):
        raise DataError(f"the formula {text!r} has several parts. Give other parameters theirs with formulas=.")
    left, right = ([tuple((f.expr, f.eval_method.value) for f in term.factors) for term in side] for side in sides)
    return left, right


@lru_cache(maxsize=128)
def _products(shapes: tuple[Shape, ...], spanning: frozenset[str]) -> list[tuple[list[tuple[str, bool]], float]]:
    """Ask formulaic which codings keep the design of full rank, by showing it a stand-in frame of two rows."""
    terms = [Term([Factor(key, eval_method=how if how == "literal" else "lookup") for key, how in s]) for s in shapes]
    keys = {key for shape in shapes for key, how in shape if how != "literal"}
    columns = {key: pd.Categorical(["a", "b"]) if key in spanning else [0.0, 1.0] for key in keys}
    matrix = SimpleFormula(terms, _ordering="none").get_model_matrix(
        pd.DataFrame(columns, index=[0, 1]), output="numpy"
    )
    return [
        ([(factor.factor.expr, factor.reduced) for factor in scoped.factors], float(scoped.scale))
        for term in matrix.model_spec.structure
        for scoped in term.scoped_terms
    ]


def _depends_on_other_rows(terms: Terms, variable: Variable, frame: Frame) -> bool:
    """Whether a term such as x - x.mean() changes when a row is taken alone."""
    with contextlib.suppress(DataError):
        check_term(variable, terms.context, "")
        return False

    def first_row(rows: Frame) -> Any:
        values = terms.evaluate(variable, rows)
        if (labels := labels_of(values, variable.expression)) is not None:
            return labels[0]
        return [column[0] for column in number_columns(values, variable.expression, rows.n_rows)]

    try:
        alone, among = first_row(frame.where(np.arange(frame.n_rows) < 1, variable.inputs)), first_row(frame)
    except DataError:
        return True
    return not np.allclose(alone, among, rtol=1e-9, atol=0) if isinstance(among, list) else alone != among


def labels_of(values: Any, name: str) -> pd.Categorical | None:
    """A term's values as labels, or None if they are numbers."""
    if isinstance(values, Marked):
        labels = label_column(values, name)
        return labels if values.levels is None else labels.set_categories(list(values.levels))
    if np.isscalar(values) or named_columns(values) is not None:
        return None
    column = as_column(unwrapped(values), name)
    return column if is_labels(column) else None


def _learn_coding(variable: Variable, values: Any) -> None:
    name, metadata = variable.expression, getattr(values, "__formulaic_metadata__", None)
    if metadata is not None and metadata.encoder is not None:
        raise DataError(f"the transform in {name} brings its own encoding, which is not supported. Use C(…).")
    if isinstance(values, Marked):
        _learn_factor(variable, values)
    elif np.isscalar(values):
        variable.full = Coding([name], [0])
    elif (several := named_columns(values)) is not None:
        pattern = metadata.format if metadata is not None else "{name}[{field}]"
        labels = [pattern.format(name=name, field=key) for key in several]
        variable.full = Coding(labels, list(range(len(labels))))
        if metadata is not None and metadata.spans_intercept:
            kept = [number for number, key in enumerate(several) if key != metadata.drop_field]
            variable.reduced = Coding([labels[number] for number in kept], kept)
    elif is_labels(column := as_column(unwrapped(values), name)):
        _warn_if_numbers(column, name)
        _learn_factor(variable, Marked(column))
    else:
        variable.full = Coding([name], [0])


def _warn_if_numbers(labels: pd.Categorical, name: str) -> None:
    """One stray cell makes a whole column text when a file is read."""
    levels = labels.categories
    if levels.inferred_type != "string" or not any(level.strip()[-1:].isdigit() for level in levels[:3]):
        return
    is_text = pd.isna(pd.to_numeric(levels.str.replace(",", "."), errors="coerce"))
    if is_text.all() or (not is_text.any() and len(levels) <= _MANY_LEVELS) or is_text[labels.codes].mean() > 0.25:
        return
    stray = f", but for {listed(levels[is_text], 3)}" if is_text.any() else ""
    advice = f"Convert it, or write C({name}) if a factor is meant."
    warn(GlmgenWarning(f"{name} is text, so it is a factor, yet its values are numbers{stray}. {advice}"))


def _learn_factor(variable: Variable, marked: Marked) -> None:
    name, contrasts = variable.expression, marked.contrasts
    levels = observed_levels(label_column(marked, name)) if marked.levels is None else pd.Index(marked.levels).tolist()
    variable.levels = levels
    try:
        contrasts = TreatmentContrasts() if contrasts is None else contrasts() if callable(contrasts) else contrasts
        if not isinstance(contrasts, Contrasts):
            contrasts = CustomContrasts(contrasts)
        variable.full = _contrast_coding(name, levels, contrasts, reduced=False)
        if marked.spans_intercept:
            variable.reduced = _contrast_coding(name, levels, contrasts, reduced=True)
    except (TypeError, ValueError) as error:
        raise DataError(f"cannot apply the contrasts of {name}: {error}") from None


def _contrast_coding(name: str, levels: list[Any], contrasts: Any, reduced: bool) -> Coding:
    if reduced and len(levels) == 1:
        return Coding([], [-1])
    pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
    fields = contrasts.get_coding_column_names(levels, reduced_rank=reduced)
    names = [pattern.format(name=name, field=label) for label in fields]
    matrix = contrasts.get_coding_matrix(levels, reduced_rank=reduced, sparse=True).tocsr()
    matrix.eliminate_zeros()
    counts = np.diff(matrix.indptr)
    if counts.max() > 1 or (matrix.data != 1).any():
        return Coding(names, matrix=matrix.toarray().astype(float).tolist())
    columns = np.full(len(levels), -1)
    columns[counts == 1] = matrix.indices
    return Coding(names, columns.tolist())
