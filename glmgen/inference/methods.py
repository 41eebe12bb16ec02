"""How a model was estimated, and what follows from that: its degrees of freedom, and the questions that it refuses.

How each method maximises, and the options that it honours, are in `fitting/estimators`.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum, StrEnum, auto
from typing import ClassVar, NamedTuple, Self

from glmgen.arrays import Array


class Question(Enum):
    """What some methods cannot answer."""

    ERRORS = auto()
    OTHER_COVARIANCE = auto()
    RATIO_TEST = auto()  # Between two fits.
    TERM_RATIO_TEST = auto()  # By fitting again without a term.
    PROFILE = auto()
    DISTRIBUTION = auto()
    POSTERIOR = auto()


class Conventions(StrEnum):
    """`fit` estimates any dispersion like the other parameters. `glm` follows R, in one of three ways."""

    LIKELIHOOD = "likelihood"
    NO_DISPERSION = "no dispersion"
    PEARSON = "Pearson's dispersion"
    QUASI = "quasi"


@dataclass(frozen=True, kw_only=True)
class Method:
    """A penalty may go with a prior, or with the conventions of `glm`, so every method says whether it has those.

    Attributes:
        solver: What it uses whatever the model's shape, if it has a solver of its own.
        edf: The effective number of coefficients, or None if each one counts.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    solver: ClassVar[str | None] = None
    conventions: Conventions = Conventions.LIKELIHOOD
    has_prior: bool = False
    edf: float | None = None

    @property
    def is_classical(self) -> bool:
        return self.conventions is not Conventions.LIKELIHOOD

    @property
    def estimates_dispersion(self) -> bool:
        """Whether it does so by Pearson's statistic, apart from the coefficients."""
        return self.conventions in (Conventions.PEARSON, Conventions.QUASI)

    @property
    def information(self) -> str:
        """The kind whose inverse is its covariance."""
        return "expected" if self.is_classical else "observed"

    def n_parameters(self, edf: float) -> float:
        """What the rows have paid for, less a dispersion by Pearson's statistic."""
        return edf

    def with_more_coefficients(self, count: int) -> Self:
        """That no penalty holds."""
        return self if self.edf is None else replace(self, edf=self.edf + count)

    def refusal(self, question: Question) -> str | None:
        """Why it cannot answer, or None if it can."""
        if self.conventions is Conventions.QUASI and question is Question.DISTRIBUTION:
            return "a quasi family has no distribution"
        if self.estimates_dispersion and question is Question.POSTERIOR:
            return "a classical fit holds its dispersion fixed, so it has no posterior. Use glmgen.fit"
        if self.has_prior and question in (Question.RATIO_TEST, Question.TERM_RATIO_TEST):
            return "a likelihood ratio does not hold with a prior"
        return None


class MaximumLikelihood(Method):
    name, title = "likelihood", "Maximum likelihood"


class Classical(Method):
    name, title = "classical", "Classical GLM"


class PosteriorMode(Method):
    name, title = "posterior mode", "Posterior mode"


class Selection(Method):
    name, title = "elastic net", "Penalised likelihood"
    solver = "proximal Newton steps on a working set of columns, since most may stay at 0"

    def refusal(self, question: Question) -> str | None:
        if question is Question.DISTRIBUTION:
            return super().refusal(question)
        return (
            "an elastic net shrinks and selects its coefficients, so the usual errors and tests do not hold. "
            "Judge it by cross-validation, with fit_path, or by log_score on new rows"
        )


class Firth(Method):
    name, title = "jeffreys", "Penalised likelihood"

    def refusal(self, question: Question) -> str | None:
        if question is Question.RATIO_TEST:
            return "each model has a Jeffreys' penalty of its own, so two fits' likelihoods give no test. Use anova"
        return super().refusal(question)


class Smooth(NamedTuple):
    """
    Attributes:
        first: The place of its first column.
        test: The degrees of freedom, the chi-squared statistic and p.
        df_resid: Where it is finite, p is that of an F test.
        sp: Its smoothing parameters, one for each variable. Older models do not say.
    """

    name: str
    first: int
    edf: float
    test: tuple[float, ...]
    df_resid: float = math.inf
    sp: tuple[float, ...] = ()

    @property
    def statistic(self) -> float:
        """F, or else chi-squared."""
        return self.test[1] if self.df_resid == math.inf else self.test[1] / self.test[0]


class Variance(NamedTuple):
    """`correlations` are with the earlier effects of the same term."""

    parameter: str
    group: str
    term: str
    sd: float
    lower: float
    upper: float
    correlations: tuple[float, ...]


class VarianceErrors(NamedTuple):
    """The sampling error of the random terms' covariances, as the effect of m independent standard normals.

    Attributes:
        changes: For each random term of k effects, how each normal changes its covariance: (m, k, k).
        coupling: How each changes the coefficients that are not random: (coefficients, m).
    """

    changes: list[Array]
    coupling: Array


@dataclass(frozen=True, kw_only=True)
class Marginal(Method):
    """Laplace's marginal likelihood chose the weights of its smooths and the variances of its random effects.

    Attributes:
        count: The effective number of coefficients that are not random, with the number of variance parameters.
        temperature: What a working likelihood was divided by, so that its curvature is the variance of its score.
        is_restricted: Whether the first slot's fixed effects are integrated out of `loglik`, as in REML.
        points: Of adaptive quadrature, for each effect. One is Laplace's approximation.
        fixed_covariance: Of all the finite coefficients that are not random, where some of those are absorbed.
    """

    name: ClassVar[str] = "marginal"
    solver: ClassVar[str] = "Newton's method in the weights, and at each of those in the coefficients, by blocks"
    count: float
    smooths: tuple[Smooth, ...] = ()
    variances: tuple[Variance, ...] = ()
    variance_errors: VarianceErrors | None = None
    temperature: float = 1.0
    is_restricted: bool = False
    points: int = 1
    fixed_covariance: Array | None = None

    @property
    def title(self) -> str:  # type: ignore[override]
        if self.is_restricted:
            return "Restricted likelihood (REML)"
        if self.points > 1:
            return f"Marginal likelihood by {self.points}-point quadrature"
        return "Laplace marginal likelihood" if self.variances else "Penalised likelihood"

    def n_parameters(self, edf: float) -> float:
        return self.count

    def with_more_coefficients(self, count: int) -> Self:
        return replace(super().with_more_coefficients(count), count=self.count + count)

    def refusal(self, question: Question) -> str | None:
        is_ratio_test = question in (Question.RATIO_TEST, Question.TERM_RATIO_TEST)
        if self.smooths and is_ratio_test:
            return "a likelihood ratio does not hold with smooths, whose tests are Wald's, in anova"
        if self.temperature != 1 and (is_ratio_test or question is Question.PROFILE):
            return "a working likelihood with smooths or random effects has no ratio test and no profile. Use Wald's"
        if question in (Question.OTHER_COVARIANCE, Question.PROFILE):
            what = "profile of its coefficients" if question is Question.PROFILE else "other covariance"
            if self.variances and self.smooths:
                return f"a smooth ties the groups of the random effects together, so this model has no {what}"
            if self.variances and self.temperature != 1:
                return "the rows of a model with random effects are not independent, so a loss has one covariance alone"
            if self.is_restricted and not self.variances:
                return f"with no random effects, a fit by REML has no {what}. Give reml=False"
        return super().refusal(question)


METHODS = {kind.name: kind for kind in (MaximumLikelihood, Classical, PosteriorMode, Selection, Firth, Marginal)}
