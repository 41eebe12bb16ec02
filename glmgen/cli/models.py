"""The commands about data: fit and predict."""

import os
from pathlib import Path
from typing import Any

import click

from glmgen.atomic import write_atomically
from glmgen.cli.options import (
    QUESTIONS,
    Assignment,
    Numbers,
    declaration_options,
    file_options,
    question_options,
    row_options,
    take,
)

_DATA = click.Path(exists=True, dir_okay=False, allow_dash=True)
_METHODS = ["auto", "newton", "newton-cg", "irls", "subsampled", "bfgs", "lbfgs", "gradient"]


@click.command()
@click.argument("file", type=_DATA)
@click.argument("formula")
@click.option("--family", metavar="FAMILY", help="A catalogue name, quasibinomial, quasipoisson, or model.py:name.")
@click.option("--glm", "classical", is_flag=True, help="Fit as R's glm does, with Pearson's dispersion.")
@click.option(
    "--formulas", type=Assignment(needs_name=False), metavar="[PARAMETER=]FORMULA", multiple=True,
    help='The terms of another parameter, as in "phi=~ x", or of all the others.',
)  # fmt: skip
@row_options
@click.option("--weights", metavar="COLUMN", help="Precision weights, or a binomial share's trials. Implies --glm.")
@click.option("--freq-weights", metavar="COLUMN", help="How many observations each row stands for.")
@click.option("--prior-sd", type=Numbers(), help="A normal prior's sd, for all coefficients or each. inf is no prior.")
@click.option("--prior-mean", type=Numbers(), help="Its mean.  [default: 0]")
@click.option("--absorb", metavar="FACTORS", help='Factors to fit but leave out of the table, as in "firm + year".')
@click.option("--alpha", type=click.FloatRange(0), help="The strength of an elastic net.")
@click.option("--l1-ratio", type=click.FloatRange(0, 1), help="Its share on the absolute values.  [default: 1]")
@click.option("--cv", type=click.IntRange(2), metavar="FOLDS", help="Choose its strength by cross-validation.")
@click.option("--jeffreys", is_flag=True, help="Add Jeffreys' penalty, which keeps estimates finite under separation.")
@click.option("--reml", is_flag=True, help="Fit random effects by REML.")
@click.option("--quadrature", type=click.IntRange(1), metavar="POINTS", help="Or by adaptive quadrature.")
@click.option(
    "--cov", type=click.Choice(["observed", "expected", "HC0", "HC1", "HC2", "HC3", "HC0-t", "HC1-t"]),
    help="The kind of standard errors, which a saved model keeps.",
)  # fmt: skip
@click.option(
    "--cluster", metavar="COLUMN", multiple=True, help="Cluster the standard errors. Repeat it for several ways."
)
@question_options
@click.option("--save", type=click.Path(dir_okay=False), help="Save the model, for `predict` and `export`.")
@click.option("--save-cov", is_flag=True, help="Make the covariance of --cov and --cluster the saved model's own.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of the summary.")
@declaration_options
@file_options
@click.option("--method", type=click.Choice(_METHODS), metavar="NAME", help=f"The solver: {', '.join(_METHODS)}.")
@click.option("--linear-solver", metavar="NAME", help="For its steps: auto, cholesky, qr, lu, sparse or cg.")
@click.option("--block-diagonal", is_flag=True, help="Steps ignore the Hessian's blocks between parameters.")
@click.option("--start", type=Numbers(), help="The coefficients to start from.")
@click.option("--max-iter", type=click.IntRange(0), metavar="N", help="The most iterations.")
@click.option("--tolerance", type=float, help="The Newton decrement to stop at.")
@click.option("--seed", type=click.IntRange(0), metavar="N", help="Chooses the rows of a subsampled Hessian.")
@click.option("--backend", type=click.Choice(["auto", "c", "numpy"]), help="The kind of kernel.")
def fit(file: str, formula: str, save: str | None, save_cov: bool, as_json: bool, **options: Any) -> None:
    """Fit FORMULA to FILE, which is CSV, TSV, Parquet or xlsx, or - for standard input.

    Every parameter is fitted by maximum likelihood, unless --glm is given. A quasi family implies --glm, and so does
    binomial with no known trials. Put a column's name in `backticks` if it has spaces.

    \b
      glmgen fit visits.csv "visits ~ age + health" --family negative_binomial --save model.json
      glmgen fit visits.csv "visits ~ age" --density "p*(1-p)^y" --link p=logit --support count
    """
    from glmgen.cli.reports import report
    from glmgen.cli.running import fit_file

    _check_output(save, file, (options["family"] or "").rpartition(".py")[0] + ".py")
    has_markers, questions = bool(options["missing"]), take(options, *QUESTIONS)
    result = fit_file(file, formula, options)
    errors = {"cov": options["cov"], "cluster": options["cluster"]}
    click.echo(report(result, as_json, errors, questions))
    if save:
        (result.with_cov(**errors) if save_cov else result).save(save)
        if has_markers:
            click.echo("Note: the saved model does not keep --missing, so give it to predict too.", err=True)


@click.command()
@click.argument("model", type=click.Path(exists=True, dir_okay=False))
@question_options
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead.")
def summary(model: str, as_json: bool, **options: Any) -> None:
    """Print the summary of a MODEL that `fit --save` wrote, and answer what needs only its coefficients."""
    from glmgen.cli.reports import report
    from glmgen.fitting.fit import load

    click.echo(report(load(model), as_json, {}, take(options, *QUESTIONS), is_loaded=True))


@click.command()
@click.argument("model", type=click.Path(exists=True, dir_okay=False))
@click.argument("file", type=_DATA)
@click.option(
    "--kind", type=click.Choice(["mean", "link", "parameters", "variance", "probabilities"]), default="mean",
    show_default=True, help="What to predict.",
)  # fmt: skip
@click.option("--stderr", is_flag=True, help="Add standard errors.")
@click.option("--interval", type=click.Choice(["confidence", "prediction"]), help="Add errors and 95% limits.")
@click.option("--level", type=float, default=0.95, help="Another level for the limits.")
@click.option("--population", is_flag=True, help="Leave out the random effects.")
@click.option("--average", is_flag=True, help="Average over the random effects of new groups.")
@click.option("--keep", metavar="COLUMN", multiple=True, help="Copy a column of FILE, such as an identifier.")
@click.option("--output", "-o", type=click.Path(dir_okay=False), help="Write to this file instead of printing.")
@row_options
@file_options
def predict(model: str, file: str, output: str | None, **options: Any) -> None:
    """Predict for each row of FILE from a MODEL that `fit --save` wrote, as CSV.

    A row with a missing value gets an empty cell.
    """
    from glmgen.cli.running import predict_file

    _check_output(output, model, file)
    if options["population"] and options["average"]:
        raise click.UsageError("give --population or --average, not both")
    if output and Path(output).suffix.lower() in (".xlsx", ".xls", ".parquet"):
        raise click.UsageError(f"predictions are written as CSV, so {output} would be misnamed")
    text = predict_file(model, file, options)
    if output and output != "-":
        write_atomically(Path(output), text.encode())
    else:
        click.echo(text, nl=False)


def _check_output(path: str | None, *inputs: str) -> None:
    """Before any work is done."""
    if path is None:
        return
    if not Path(path).absolute().parent.is_dir():
        raise click.UsageError(f"there is no folder {Path(path).parent} to write {Path(path).name} in")
    if os.path.exists(path) and any(os.path.exists(given) and os.path.samefile(path, given) for given in inputs):
        raise click.UsageError(f"{path} is also an input, which would be lost. Choose another name.")
