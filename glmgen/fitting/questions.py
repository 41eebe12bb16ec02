"""The methods of a Fit that test terms, and that derive quantities from the coefficients."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from glmgen.distributions.classes import has_class_logits
from glmgen.errors import DataError
from glmgen.fitting.holder import Holder
from glmgen.fitting.submodels import refit
from glmgen.inference.anova import anova
from glmgen.inference.influence import influence
from glmgen.inference.uncertainty import Uncertainty
from glmgen.inference.wald import WaldTest, derived, wald_test
from glmgen.inputs.arguments import Data, RowValues, read_given
from glmgen.kernels.compiling import choose_backend

if TYPE_CHECKING:
    import pandas as pd


class Questions(Holder):
    """In each method, `cov` and `cluster` choose the covariance, as they do in `Fit.cov`."""

    def anova(
        self, kind: str = "drop", test: str | None = None, *, cov: str | None = None, cluster: RowValues = None,
        sums_of_squares: bool = False,
    ) -> "pd.DataFrame":  # fmt: skip
        """A test of each term but the intercept, with `df`, `statistic` and `p`.

        Args:
            kind: "drop" tests each term after all that do not contain it (type II), and "sequential" after those
                before it (type I).
            test: "lr", the likelihood ratio; "F", the default where `glm` estimated a dispersion; or "wald", the
                default with `cov`, `cluster`, a prior or smooths. After REML, the ratios are by maximum likelihood.
            sums_of_squares: Add a column of them, for a Gaussian `glm`.
        """
        errors = self._errors(cov, cluster, is_whole=False)
        return anova(errors, kind, test, partial(refit, errors.estimate), sums_of_squares)

    def test(
        self, hypothesis: Any, values: Any = 0.0, *, cov: str | None = None, cluster: RowValues = None
    ) -> WaldTest:
        """A joint Wald test of equations, as in "bp = 0, skin = bmi"; or that a matrix times `coef` is `values`."""
        return wald_test(self._errors(cov, cluster), hypothesis, values)

    def estimate(
        self, expression: str | Sequence[str], method: str = "delta", *, level: float = 0.95, cov: str | None = None,
        cluster: RowValues = None,
    ) -> "pd.DataFrame":  # fmt: skip
        """A function of the coefficients, as in "-Intercept / dose", with limits by the "delta" or "profile" method.

        Another parameter's coefficient is written `phi.x`, and `phi` alone is that parameter, if it has no terms.
        """
        if method not in ("delta", "profile"):
            raise DataError(f"method must be 'delta' or 'profile', not {method!r}")
        expressions, table = derived(errors := self._errors(cov, cluster), expression, level)
        if method == "delta":
            return table
        require_own(errors)
        if errors.estimate.variances:
            from glmgen.fitting.mixed.profiles import expression_limits

            found = expression_limits(errors.estimate, expressions, level)
        else:
            from glmgen.inference.derived_profile import profile_of

            found = [profile_of(errors, expressions, *pair, level) for pair in enumerate(table.stderr)]
        table[["lower", "upper", "p"]] = found
        return table

    def marginal_effects(
        self, variables: str | Sequence[str] | None = None, data: Data = None, *, kind: str | None = None,
        level: float = 0.95, cov: str | None = None, cluster: RowValues = None,
        known: Mapping[Any, RowValues] | None = None, offset: RowValues = None,
    ) -> "pd.DataFrame":  # fmt: skip
        """The average slope in each numeric variable, and each level's average difference from the reference.

        Args:
            variables: Columns of the data. The default is all that the terms use.
            data: The rows to average over. The default is the fitted ones.
            kind: "mean", "link", class "probabilities", or a parameter's name. The default is the mean, unless the
                classes have no order.
        """
        from glmgen.inference.marginal_effects import marginal_effects

        family = self._with("spreads").family
        kind = kind or ("probabilities" if has_class_logits(family, choose_backend("auto")) else "mean")
        return marginal_effects(
            self._errors(cov, cluster), variables, data, read_given(family, known, offset), kind, level
        )

    def marginal_means(
        self, by: str | Sequence[str], kind: str = "mean", contrast: str | None = None, *,
        within: str | Sequence[str] | None = None, ratio: bool = False, at: Mapping[str, Any] | None = None,
        level: float = 0.95, cov: str | None = None, cluster: RowValues = None,
    ) -> "pd.DataFrame":  # fmt: skip
        """A value for each level of one factor or several, with the predictors averaged equally over other factors.

        Args:
            kind: "mean", "link", class "probabilities", or a parameter's name. "response" undoes a transformation of
                the response, so after log(y) ~ … it gives geometric means of y.
            contrast: "pairwise" gives all differences, with Tukey's p and limits. "reference" gives those from the
                first level, with Šidák's.
            within: Other factors, in each of whose levels the contrasts are made. by="a | b" says the same.
            ratio: Give the contrasts as ratios. With kind="link" they are exp of the differences, such as odds ratios.
            at: Values for some variables. A number is otherwise held at its mean. Random effects are held at 0.
        """
        from glmgen.inference.marginal_means import Comparison, marginal_means

        self._with("spreads")
        return marginal_means(self._errors(cov, cluster), by, within, kind, Comparison.read(contrast, ratio, level), at)

    def influence(self) -> "pd.DataFrame":
        """The `leverage` and `cooks_distance` of each fitted row."""
        return influence(self._estimate)


def require_own(errors: Uncertainty) -> None:
    if not errors.is_own:
        raise DataError("a profile follows the likelihood, so it takes no other cov= and no cluster=")
