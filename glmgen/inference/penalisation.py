"""What a penalised fit says of its penalty, as plain data."""

from typing import Any, NamedTuple

METHODS = ("elastic net", "jeffreys", "marginal")


class Smooth(NamedTuple):
    """`first` is the place of its first column, and `test` holds the degrees of freedom, the statistic and p."""

    name: str
    first: int
    edf: float
    test: tuple[float, ...]


class Variance(NamedTuple):
    """`correlations` are with the earlier effects of the same term."""

    parameter: str
    group: str
    term: str
    sd: float
    lower: float
    upper: float
    correlations: tuple[float, ...]


class Penalisation(NamedTuple):
    """
    Attributes:
        method: One of METHODS.
        edf: The effective number of coefficients.
        n_parameters: What the criteria count, less any dispersion that `glm` estimated.
    """

    method: str
    edf: float
    n_parameters: float
    smooths: tuple[Smooth, ...] = ()
    variances: tuple[Variance, ...] = ()


def read_penalisation(fields: Any, size: int) -> Penalisation:
    method, edf, count, smooths, variances = fields

    def numbers(values: Any, length: int | None = None) -> tuple[float, ...]:
        if length not in (None, len(values)):
            raise ValueError("its penalty is malformed")
        return tuple(map(float, values))

    return Penalisation(
        METHODS[METHODS.index(method)],
        float(edf),
        float(count),
        tuple(
            Smooth(str(name), range(size)[first], float(own), numbers(test, 3)) for name, first, own, test in smooths
        ),
        tuple(Variance(str(a), str(b), str(c), *numbers(rest, 3), numbers(last)) for a, b, c, *rest, last in variances),  # type: ignore[call-arg, arg-type]
    )
