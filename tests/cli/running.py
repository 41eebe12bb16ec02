"""Run the command in this process."""

import json
import shlex
import warnings

from click.testing import CliRunner

from glmgen.cli import main


def glmgen(line, status=0, **options):
    with warnings.catch_warnings(action="default"):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False, **options)
    assert result.exit_code in (status if isinstance(status, range) else [status]), result.output
    return result


def fitted(line, **options):
    return json.loads(glmgen(f"fit {line} --json", **options).stdout)
