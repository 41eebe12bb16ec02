"""Files as people save them give the fit of the clean file, or a message that names the cause."""

import gzip
import json
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from running import fitted, glmgen

import glmgen as gg

random = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "claims": random.poisson(3, 40),
        "région": random.choice(["Zürich", "Genève", "Bâle; ville"], 40),
        "sum insured": random.uniform(900, 9000, 40).round(2),
        "balance": random.normal(size=40).round(3),
        "urban": random.random(40) < 0.5,
    }
)
DATA.loc[[5, 17], "balance"] = np.nan
FORMULA = "claims ~ région + `sum insured` + balance + urban"
CLEAN, GERMAN = DATA.to_csv(index=False), DATA.to_csv(index=False, sep=";", decimal=",")


def with_column(name, values, **options):
    return DATA.assign(**{name: values}).to_csv(index=False, **options)


def with_cell(text):
    return with_column("sum insured", DATA["sum insured"].astype(object).where(DATA.index != 7, text))


def workbook(path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"About": ["claims by region"]}).to_excel(book, sheet_name="Notes")
        DATA.to_excel(book, sheet_name="Data", startrow=3, startcol=1, index=False)
        book.sheets["Data"]["A1"] = "Claims, 2024"


SAME = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman", "cp850")
    },
    "one stray byte": CLEAN.encode().replace("è".encode(), b"\xe8", 1),
    "decomposed": CLEAN.replace("é", "e\u0301").replace("ü", "u\u0308", 3),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": DATA.to_csv(sep="\t"),
    "spaces": DATA.to_csv(sep=" ", index=False, na_rep="NA"),
    "decimal commas": GERMAN,
    "quoted decimal commas": DATA.to_csv(decimal=",", index=False),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Claims by region, 2024;;;;\n;;;;\n" + GERMAN + ";;;;\nSource: the office;;;;\n",
    "comments": "# claims, balance\n# two\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,,,\n\n"),
    "padding": CLEAN.replace(",", " ,\xa0").replace("\n", " ,\n"),
    "capitals": CLEAN.replace("claims", "CLAIMS").replace("True", "TRUE"),
    "totals": CLEAN + "99,Total,1,1,\n".replace("99,Total", "Total,"),
    "two rows of totals": CLEAN + "Total (all),,1,1,\nAverage,,1,1,\n",
    "unlabelled sums": CLEAN + f"{DATA.claims.sum()},,{DATA['sum insured'].sum():.2f},,\n",
    "numbered rows": DATA.rename(index="#{}".format).to_csv(),
    "a note of two lines": DATA.assign(note="a\nb" + "x" * 9).to_csv(),
    "thousands": with_column("sum insured", DATA["sum insured"].map("${:,.2f}".format)),
    "german thousands": re.sub(r";(\d)(\d{3},)", r";\1.\2", GERMAN),
    "brackets": re.sub(r",-([\d.]+)", r",(\1)", CLEAN),
    **{
        f"missing {text}": DATA.to_csv(index=False, na_rep=text)
        for text in ("NA", "n/a", "NULL", ".", "-", "#N/A", "None")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "parquet": DATA.to_parquet,
    "xlsx": workbook,
}


def saved(content, folder):
    path = folder / ("data.xlsx" if content is workbook else "data.csv")
    content(path) if callable(content) else path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("name", SAME)
def test_the_same_fit_as_the_clean_file(name, tmp_path):
    report, fit = (
        fitted(f"{saved(SAME[name], tmp_path)} '{FORMULA}' --family poisson"),
        gg.fit("poisson", FORMULA, DATA),
    )
    assert (list(map(tuple, report["names"])), report["nobs"], report["n_dropped"]) == (fit.names, 38, 2)
    assert report["coef"] == pytest.approx(fit.coef, rel=1e-12)


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (with_cell("about 5"), "'about 5' on line 9"),
        (with_cell("#DIV/0!"), "'#DIV/0!' on line 9"),
        (with_cell("12,5"), "line 9"),
        (with_cell("1_000"), "line 9"),
        (with_column("sum insured", [f"{k}%" for k in range(40)]), "plain numbers"),
        ("claims;sum insured\n1;1.234\n2;2.500\n3;4.100\n", "--decimal"),
        ('claims,sum insured\n1,"1,234"\n2,"2,500"\n3,"4,100"\n', "--decimal"),
        (CLEAN.replace("\n", ",5\n", 3).replace(",5\n", "\n", 1), "line 2 has 6 cells"),
        (CLEAN[:-15], "line 41 has"),
        (CLEAN.replace("Genève", '"Genève', 1), "quote"),
        (with_column("note", ["a"] * 38 + ["QUOTE", "a"]).replace("QUOTE", '"big') + "\n\n", "line 40 opens a quote"),
        ('claims,sum insured,items\n1,1.125,"1,2"\n2,2.250,"3,4"\n', "--decimal"),
        (CLEAN.replace("urban", "claims"), "2 columns named"),
        (CLEAN.splitlines()[0], "no rows"),
        ("", "empty"),
        (b"\x89PNG\0\1\0\0\2" * 9, "not a text"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"PAR1 cut short", "damaged"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_what_is_unclear_is_named(content, named, tmp_path):
    assert named in glmgen(f"fit {saved(content, tmp_path)} 'claims ~ `sum insured`' --family poisson", 1).stderr


def test_options_settle_what_is_unclear(tmp_path):
    path = saved("y;x;k\n1;1.000;1\n2;2.000;2\n9;?!;2\n4;3.000;3+\n", tmp_path)
    assert fitted(f"{path} 'y ~ x' --family poisson --decimal , --missing '?!'")["coef"][1] == pytest.approx(
        np.log(2) / 1000
    )
    assert fitted(f"{path} 'y ~ C(k)' --family poisson")["names"][-1] == ["mu", "C(k)[T.3+]"]
    path = saved(
        CLEAN.replace("région", "x").replace("è", "ё").replace("ü", "ю").replace("â", "а").encode("cp1251"), tmp_path
    )
    assert "--encoding" in glmgen(f"fit {path} 'claims ~ x' --family poisson").stderr
    assert "Zюrich" in glmgen(f"fit {path} 'claims ~ x' --family poisson --encoding cp1251").stdout


@pytest.mark.parametrize("writer", ["to_csv", "to_parquet", "to_excel"])
def test_a_numeric_code_for_missing_values(writer, tmp_path):
    getattr(DATA.fillna(-999), writer)(path := tmp_path / "data.xlsx")
    assert fitted(f"{path} 'claims ~ balance' --family poisson --missing -999")["n_dropped"] == 2


@pytest.mark.parametrize(("codes", "second"), [("1.1 1.10", "1.10"), ("01 1", "1"), ("10 9", "10")])
def test_codes_that_are_numbers_stay_apart(codes, second, tmp_path):
    path = saved(with_column("k", codes.split() * 20), tmp_path)
    assert fitted(f"{path} 'claims ~ C(k)' --family poisson")["names"][1] == ["mu", f"C(k)[T.{second}]"]


def test_the_library_warns_of_a_stray_cell_too(tmp_path):
    data = pd.read_csv(saved(with_column("balance", ["oops", *np.arange(39) % 3]), tmp_path))
    with pytest.warns(gg.GlmgenWarning, match="'oops'"):
        gg.fit("poisson", "claims ~ balance", data, prior=gg.NormalPrior())


def test_parquet_text_stays_text(tmp_path):
    rows = pd.DataFrame({"y": [1, 2, 3, 5, 8, 13], "zip": ["007", "10001", "NA"] * 2})
    rows.to_parquet(tmp_path / "rows.parquet")
    run = glmgen(f"fit {tmp_path / 'rows.parquet'} 'y ~ 0 + zip' --family poisson --json")
    assert [name for _, name in json.loads(run.stdout)["names"]] == ["zip[007]", "zip[10001]", "zip[NA]"]
    assert "'NA' is a level" in run.stderr


def test_merged_cells_give_their_value_to_each_row(tmp_path):
    book = openpyxl.Workbook()
    for row in [["A title"], ["g", "y"], *(["ab"[k // 4], 1 + k] for k in range(8))]:
        book.active.append(row)
    for cells in ("A1:B1", "A3:A6", "A7:A10"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "rows.xlsx")
    run = glmgen(f"fit {tmp_path / 'rows.xlsx'} 'y ~ 0 + g' --family poisson --json")
    assert np.exp(json.loads(run.stdout)["coef"]) == pytest.approx([2.5, 6.5])
    assert "merged cells such as A3:A6" in run.stderr


@pytest.mark.parametrize("last", ['"3","4', '"3","4\n', '3,"4"5\n6,7\n', '3,"4\n5,"6"\n'])
def test_a_broken_quote_is_named_by_its_line(last, tmp_path):
    (tmp_path / "rows.csv").write_text(f'"y","x"\n"1","10"\n"2","20"\n{last}')
    run = glmgen(f"fit {tmp_path / 'rows.csv'} 'y ~ x' --family poisson", status=1)
    assert "line 4 opens a quote" in run.stderr
