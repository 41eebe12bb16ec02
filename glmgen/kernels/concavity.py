"""Whether a family's log-density is concave in its slots: proved, refuted or unknown."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from glmgen.compiler.concavity.proofs import Proof, Prover
from glmgen.compiler.concavity.witnesses import Counterexample, Refuter
from glmgen.compiler.rewriting.readable import TextPrinter, legend
from glmgen.kernels.stored import stored
from glmgen.model.catalogue import as_family
from glmgen.model.family import Family, display_names, problem_of
from glmgen.templating import render

CONCAVE, NOT_CONCAVE, UNKNOWN = "concave", "not concave", "unknown"


@dataclass(frozen=True)
class Witness:
    """A point where the Hessian of the log-density has a positive eigenvalue."""

    u: tuple[float, ...]
    y: float
    known: dict[str, float]


@dataclass(frozen=True, repr=False)
class Concavity:
    """The result of `concavity`.

    Attributes:
        verdict: "concave" (proved), "not concave" (see `witness`) or "unknown", for all the slots together.
        strict: Whether the Hessian is proved negative definite for every row of data.
        blocks: The verdict for each slot, with the others held fixed.
        reason: The proof or the refutation, in words.
    """

    verdict: str
    strict: bool
    blocks: tuple[str, ...]
    reason: str
    witness: Witness | None = None

    def __repr__(self) -> str:
        return f"{'strictly ' * self.strict}{self.verdict}\n{self.reason}"

    def _repr_html_(self) -> str:
        return render("html/text.html.j2", title=f"{'strictly ' * self.strict}{self.verdict}", text=self.reason)


def concavity(family: Family | str) -> Concavity:
    """Decide whether the log-density is concave in the linear predictors, for all data in the supports."""
    family = as_family(family)
    proved = proved_concavity(family)
    if proved.verdict == CONCAVE:
        return proved
    refuter, slots = Refuter(problem_of(family)), range(len(family.links))
    in_slots = {j: refuter.find([j]) for j in slots if proved.blocks[j] != CONCAVE}
    found = refuter.find(list(slots)) or next(filter(None, in_slots.values()), None)
    if found is None:
        return replace(proved, reason=f"{proved.reason}\nA search found no point where it curves upwards, either.")
    what = "second derivative is" if len(slots) == 1 else "Hessian has the eigenvalue"
    lines = [f"At {_place(family, found)}, the {what} {found.curvature:.4g} > 0, confirmed in high precision."]
    for j, name in enumerate(family.parameter_names if len(slots) > 1 else ()):
        if point := in_slots.get(j):
            lines.append(f"It is not concave in u_{name} alone: see {_place(family, point)}.")
        else:
            lines.append(f"In u_{name} alone, it is {'proved concave' if j not in in_slots else 'undecided'}.")
    blocks = tuple(NOT_CONCAVE if in_slots.get(j) else proved.blocks[j] for j in slots)
    witness = Witness(found.u, found.data[0], dict(zip(family.known_names, found.data[1:], strict=True)))
    return Concavity(NOT_CONCAVE, False, blocks, "\n".join(lines), witness)


@lru_cache(maxsize=256)
def proved_concavity(family: Family) -> Concavity:
    """Try the proofs only, which is all that a fit needs. What they do not prove is "unknown"."""
    key = ("concavity", problem_of(family).fingerprint, *map(str, display_names(family).values()))
    verdict, strict, blocks, reason = stored(key, lambda: _prove(family))
    return Concavity(verdict, strict, tuple(blocks), reason)


def _prove(family: Family) -> tuple[Any, ...]:
    slots = problem_of(family).slots
    prover = Prover(problem_of(family))
    if proof := prover.prove(slots):
        return CONCAVE, proof.strict, [CONCAVE] * len(slots), _in_words(family, proof)
    blocks = [CONCAVE if len(slots) > 1 and prover.prove([u]) else UNKNOWN for u in slots]
    proved = [f"u_{name}" for name, block in zip(family.parameter_names, blocks, strict=True) if block == CONCAVE]
    alone = f" It is concave in {' and in '.join(proved)}, with the other slots held fixed." if proved else ""
    return UNKNOWN, False, blocks, f"No rule proves the log-density concave.{alone}"


def _in_words(family: Family, proof: Proof) -> str:
    def show(expression: Any) -> str:
        return TextPrinter().doprint(expression.xreplace(display_names(family)))

    lines = [sentence.format(*map(show, expressions)) for sentence, expressions in proof.steps]
    lines.append(f"So the Hessian is negative {'definite' if proof.strict else 'semi-definite'} for every row of data.")
    definitions = legend(e for _, expressions in proof.steps for e in expressions)
    return "\n".join(lines + [f"Here {'; '.join(definitions)}."] * bool(definitions))


def _place(family: Family, point: Counterexample) -> str:
    values = zip(display_names(family).values(), (*point.u, *point.data), strict=True)
    return ", ".join(f"{symbol} = {value:.10g}" for symbol, value in values)
