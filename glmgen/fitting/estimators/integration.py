"""What `reml=` and `quadrature=` ask for, and the models that can have it."""

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from glmgen.errors import DataError
from glmgen.expander.memory import require_room
from glmgen.fitting.estimators.base import Task
from glmgen.formula.roles import Role
from glmgen.model.features import is_loss

if TYPE_CHECKING:
    from glmgen.fitting.estimators.placed import PlacedRandom

# Each node is a pass over the rows.
MOST_POINTS, MOST_NODES = 100, 5_000


class Integration(NamedTuple):
    """One point is Laplace's approximation."""

    is_restricted: bool = False
    points: int = 1

    @staticmethod
    def read(reml: object, quadrature: object) -> "Integration":
        if not isinstance(reml, bool | np.bool_):
            raise DataError(f"reml must be True or False, not {reml!r:.80}")
        points = 1 if quadrature is None else quadrature
        if isinstance(points, bool) or not isinstance(points, Integral) or not 1 <= int(points) <= MOST_POINTS:
            raise DataError(f"quadrature must be a number of points from 1 to {MOST_POINTS}, not {quadrature!r:.80}")
        return Integration(bool(reml), int(points))

    def check(self, task: Task, randoms: "Sequence[PlacedRandom]") -> None:
        if (self.is_restricted or self.points > 1) and is_loss(task.family):
            problem = f"the density of {task.family.name!r} is a loss or has a kink"
            raise DataError(f"{problem}, so it takes neither reml= nor quadrature=")
        if self.is_restricted and task.has_prior:
            raise DataError("REML integrates the fixed effects with no prior, so reml=True does not go with prior=")
        has_an_integral = self.is_restricted or task.recipe.has_role(Role.SMOOTH, Role.RANDOM)
        if not has_an_integral or (self.points > 1 and not randoms):
            raise DataError("quadrature= is for random effects, as in y ~ x + (1 | g)")
        if self.points > 1:
            self._check_quadrature(task, randoms)

    def _check_quadrature(self, task: Task, randoms: "Sequence[PlacedRandom]") -> None:
        groupings = list(dict.fromkeys(term.grouping for term in randoms))
        problem = "quadrature= integrates each group by itself"
        if len(groupings) > 1:
            raise DataError(f"{problem}, so it takes one grouping, and not {' and '.join(groupings)}")
        if self.is_restricted or task.recipe.has_role(Role.SMOOTH):
            raise DataError(
                f"{problem}, but a smooth or reml=True ties the groups together. For a curve, use ns(x, 4)."
            )
        width = sum(len(term.effects) for term in randoms)
        if (nodes := self.points**width) > MOST_NODES:
            raise DataError(
                f"{self.points} points for each of {width} effects are {nodes:,} nodes, and the limit is "
                f"{MOST_NODES:,}. Give quadrature={int(MOST_NODES ** (1 / width))} or less."
            )
        require_room(6 * nodes * width * len(randoms[0].places), f"{nodes:,} nodes for each group")
