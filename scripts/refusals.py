"""Write docs/refusals.md from the net of identities. Run it with `make refusals`."""

import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "tests")]

from nets.identities import TABLE, table_rows  # noqa: E402

HEADING = """\
# What is refused

The tests put every question to every kind of fit, in several forms that must answer alike. Each answer is right, or
is in this table, which `make refusals` writes. A form is listed only where it differs from the model as fitted.

| form | must equal |
|---|---|
| absorbed | The same factor as a term |
| with counts | The rows repeated, for `freq_weights` |
| with weights of 0 | The fit without those rows |
| on Dask | The fit in memory |
| saved, pickled | The live fit. [Exported C](embedding.md) is held to it too, and its manifest says what it lacks. |
| in other units, in another order | The fit before its columns were rescaled, or its rows and levels shuffled |

[benchmarks/kinds.py](../benchmarks/kinds.py) has the kinds of fit, and
[tests/nets/questions.py](../tests/nets/questions.py) the call behind each question.

| form | kinds of fit | questions | outcome |
|---|---|---|---|
"""

if __name__ == "__main__":
    TABLE.write_text(HEADING + "\n".join(table_rows()) + "\n", encoding="utf-8")
