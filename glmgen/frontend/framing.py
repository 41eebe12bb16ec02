"""From a model's formulas and a frame to Inputs."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from glmgen.errors import DataError
from glmgen.expander import Design, Intercept
from glmgen.frontend.formulas import Parsed
from glmgen.frontend.inputs import Inputs, all_known, coded_response, response_classes, sources
from glmgen.model.family import Family
from glmgen.results.frames import Frame, read_complete
from glmgen.results.recipe import Recipe, all_offsets, by_parameter


class Formulas:
    """Every slot's formula, and where the offsets, the known values and the weights come from. It holds no frame."""

    def __init__(
        self,
        family: Family,
        formula: str,
        frame: Frame,
        formulas: Any,
        known: Any,
        offset: Any,
        weights: Mapping[str, Any],
    ) -> None:
        self._family, (first, *others) = family, family.parameter_names
        offsets, known = by_parameter(family, offset), all_known(family, known)
        self._sources = sources(offsets), sources(known)
        self.groups = {
            "offset": offsets,
            "known": known,
            "weights": {k: v for k, v in weights.items() if v is not None},
        }
        texts = (
            dict.fromkeys(others, formulas) if isinstance(formulas, str) else by_parameter(family, formulas, "formulas")
        )
        if first in texts:
            raise DataError(f"formulas= is a dict for the parameters after {first}, which takes the main formula")
        taken = tuple(given for group in self.groups.values() for given in group.values() if isinstance(given, str))
        main = Parsed(formula, frame, True, taken)
        assert main.response is not None
        self._response, taken = main.response.expression, (*taken, *main.response.inputs)
        self.slots = [main, *(Parsed(texts.get(name, "~ 1"), frame, False, taken) for name in others)]
        self.columns = [name for slot in self.slots for name in slot.inputs]

    def complete(self, whole: Frame) -> tuple[Frame, list[dict[str, Any]], Any]:
        """The rows with no missing value, the groups' values in them, and which rows they are."""
        return read_complete(whole, self.columns, self.groups)

    def learn(self, whole: Frame, levels: Mapping[tuple[int, str], Any] | None = None) -> Inputs:
        """Learn the levels and transforms. `levels`, by slot and expression, stand for those of a larger frame."""
        frame, values, used = self.complete(whole)
        if frame.n_rows == 0:
            empty = [f" ({name} is empty)" for name in self.columns if pd.isna(whole[name]).all()]
            raise DataError(
                "the data has no rows" + f" without a missing value{''.join(empty[:1])}" * bool(whole.n_rows)
            )
        by_slot = [
            {key: found for (at, key), found in (levels or {}).items() if at == j} for j in range(len(self.slots))
        ]
        response = self.slots[0].read_response(frame)
        classes = response_classes(self._family, by_slot[0].get(self._response, response), self._response)
        designs = [slot.learn(frame, given) for slot, given in zip(self.slots, by_slot, strict=True)]
        terms, widths = [slot.terms for slot in self.slots], [design.shape[1] for design in designs]
        constant = [isinstance(design, Intercept) or design.shape[1] == 0 for design in designs]
        recipe = Recipe(self._response, widths, constant, terms, *self._sources, classes)
        names = [
            (key, name) for key, slot in zip(self._family.parameter_names, terms, strict=True) for name in slot.names
        ]
        return self._inputs(recipe, names, designs, response, whole, frame, values, used)

    def apply(self, whole: Frame, recipe: Recipe, names: list[tuple[str, str]]) -> Inputs:
        """More rows of a model that has been learnt."""
        frame, values, used = self.complete(whole)
        designs = [slot.terms.design(frame) for slot in self.slots]
        return self._inputs(recipe, names, designs, self.slots[0].read_response(frame), whole, frame, values, used)

    def _inputs(
        self,
        recipe: Recipe,
        names: Any,
        designs: list[Design],
        response: Any,
        whole: Frame,
        frame: Frame,
        values: Any,
        used: Any,
    ) -> Inputs:
        offsets, known, weights = values
        y = coded_response(self._family, response, recipe.classes, self._response)
        slot_offsets = all_offsets(self._family, [slot.terms for slot in self.slots], frame, offsets)
        return Inputs(recipe, names, designs, y, known, slot_offsets, weights, whole, used, whole.n_rows - frame.n_rows)
