"""Verification: a family's kernels against high-precision values, and its density against the laws of probability."""

from dataclasses import dataclass
from textwrap import wrap

from glmgen.kernels.accuracy import check_accuracy
from glmgen.kernels.compiling import compile_quietly
from glmgen.model.catalogue import as_family
from glmgen.model.family import Family
from glmgen.runtime.kernel import Kernel
from glmgen.runtime.toolchain import can_compile
from glmgen.templating import render
from glmgen.verification.identities import Check, check_identities

_MOST_SLOTS_FOR_THIRDS = 8  # A point takes about J³ evaluations.


@dataclass(frozen=True, repr=False)
class Verification:
    """The report of `verify`. It prints in a terminal and renders in a notebook."""

    family: str
    checks: tuple[Check, ...]

    @property
    def ok(self) -> bool:
        """Whether no check failed, and none left a point unchecked."""
        return all(check.status in ("ok", "skipped") for check in self.checks)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = [self._title]
        for check in self.checks:
            status = "FAILED" if check.status == "failed" else check.status
            lines += [f"  {status:<8}{check.name}", *(f"{'':10}{line}" for line in wrap(check.finding, 100))]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return render("html/verification.html.j2", title=self._title, checks=self.checks)

    @property
    def _title(self) -> str:
        has_failed = any(check.status == "failed" for check in self.checks)
        return f"Verification of {self.family}: {'passed' if self.ok else 'FAILED' if has_failed else 'INCOMPLETE'}"


def verify(family: Family | str, kernel: Kernel | None = None) -> Verification:
    """Check f, g and h on each back end, or those of the `kernel` given, and check that the density is one."""
    family = as_family(family)
    backends = ["numpy", "c"] if can_compile() else ["numpy"]
    kernels = [kernel] if kernel else [compile_quietly(family, backend)[0] for backend in backends]
    checks = [_accuracy(family, each) for each in kernels]
    if kernel is None and "c" not in backends:
        checks.append(Check("f, g and h (c)", "skipped", "No C compiler was found."))
    checks += check_identities(family, kernels[-1])
    if kernel is None and len(family.links) <= _MOST_SLOTS_FOR_THIRDS:
        checks.append(_accuracy(family, kernels[-1], order=3))
    return Verification(family.name, tuple(checks))


def _accuracy(family: Family, kernel: Kernel, order: int = 2) -> Check:
    result = check_accuracy(family, kernel, True, order)
    if result.ok:
        finding = (
            f"At {result.points} points, the worst error is {result.worst:.2g} of its tolerance: {result.finding}."
        )
    else:
        finding = f"The kernel {result.finding}."
    if result.points and result.skipped:
        finding += f" {result.skipped} more points were outside the domain, or had a log-density beyond a double."
    if result.unreached:
        finding += f" {len(result.unreached)} points are UNCHECKED, for the oracle failed there: {result.unreached[0]}."
    status = "failed" if not result.ok else "partial" if result.unreached else "ok"
    return Check(f"f, g and h ({kernel.backend})" if order == 2 else "third derivatives", status, finding)
