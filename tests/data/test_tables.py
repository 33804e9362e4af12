import csv
import gzip
import io
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sslspeech import InputError
from sslspeech.data.formats.csv_output import format_csv
from sslspeech.data.tables.layout import TableOptions
from sslspeech.data.tables.numbers import parse_number
from sslspeech.data.tables.reader import read_table

FEATURES = [[1.5, -2.25, 300.0], [0.125, 4.0, 1200.5], [-7.0, 0.5, 0.75], [2.0, 3.5, -1.0]]
LABELS = ["été", None, "b", "été"]
BODY = "1.5,-2.25,300,été\n0.125,4,1200.5,\n-7,0.5,0.75,b\n2,3.5,-1,été\n"
CLEAN = "f1,f2,f3,label\n" + BODY
FRAME = pd.read_csv(io.StringIO(CLEAN))

FORMS = {
    "clean": CLEAN,
    "no header": BODY,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",\n", ",?\n").replace(",", "   "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas, no header": BODY.replace(",", ";").replace(".", ","),
    "decimal commas and tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "grouped digits": CLEAN.replace("1200.5", '"1,200.5"'),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Vowels, recorded in 2019\n\n" + CLEAN,
    "padded title": "Vowels,,,\n,,,\n" + CLEAN,
    "title, no header": "Vowels\n" + BODY,
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "left margin": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \xa0\n"),
    "question mark": CLEAN.replace(",\n", ",?\n"),
    "blank label left out": CLEAN.replace(",\n", "\n"),
    "true minus": CLEAN.replace("-", "−"),
    "label first": FRAME[["label", "f1", "f2", "f3"]].to_csv(index=False),
    "class in the middle": FRAME.rename(columns={"label": "Class"})
    .iloc[:, [0, 3, 1, 2]]
    .to_csv(index=False),
    "unnamed label": CLEAN.replace("label", "vowel"),
    "numbered header": CLEAN.replace("f1,f2,f3,label", "0,1,2,3"),
    "pandas index": FRAME.to_csv(),
    "R row names": FRAME.fillna("?").to_csv(
        sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC
    ),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "NFD": unicodedata.normalize("NFD", CLEAN),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "ARFF": "% vowels\n@RELATION v\n@attribute f1 real\n@attribute 'f 2' real\n"
    "@attribute f3 numeric\n@attribute class {été,b}\n@DATA\n% rows\n"
    + BODY.replace(",\n", ",?\n")
    .replace(",b", ",'b'")
    .replace("2,3.5,-1,été", "{0 2, 1 3.5, 2 -1}"),
}


def read(tmp_path, content, trained=None, **options):
    path = tmp_path / "table.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, TableOptions(**options), trained)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same(tmp_path, form):
    table = read(tmp_path, FORMS[form])
    assert (table.features.tolist(), table.labels) == (FEATURES, LABELS)


def test_xlsx_with_a_title_and_a_margin(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet()
    for row in (
        ["Vowels"],
        [],
        ["f1", "f2", "f3", "label"],
        *([*x, y] for x, y in zip(FEATURES, LABELS, strict=True)),
    ):
        sheet.append([None, *row])
    book.save(tmp_path / "t.xlsx")
    table = read_table(tmp_path / "t.xlsx")
    assert (table.features.tolist(), table.labels) == (FEATURES, LABELS)


def test_numpy_files(tmp_path):
    np.save(tmp_path / "a.npy", np.column_stack([FEATURES, [0, np.nan, 2, 0]]))
    np.savez(tmp_path / "b.npz", X=FEATURES, y=[0, -1, 2, 0])
    np.savez(tmp_path / "c.npz", FEATURES, ["0", "", "2", "0"])
    np.savetxt(tmp_path / "d.txt", np.load(tmp_path / "a.npy"), header="a b c d")
    for name in ("a.npy", "b.npz", "c.npz", "d.txt"):
        table = read_table(tmp_path / name)
        assert (table.features.tolist(), table.labels) == (FEATURES, ["0", None, "2", "0"])
    np.save(tmp_path / "e.npy", np.array([{}], dtype=object))
    with pytest.raises(InputError, match="pickles"):
        read_table(tmp_path / "e.npy")


def test_a_code_page_must_be_named(tmp_path):
    content = "частота,метка\n1.5,гласный\n2.5,согласный\n"
    with pytest.raises(InputError, match=r"line 1: not valid utf-8.*--encoding"):
        read(tmp_path, content.encode("cp1251"))
    assert read(tmp_path, content.encode("koi8_r"), encoding="koi8_r").labels[0] == "гласный"


def test_a_row_of_totals_is_pointed_out(tmp_path, caplog):
    read(tmp_path, CLEAN + ",".join(map(str, np.sum(FEATURES, 0))) + ",\n")
    assert "sum of the others" in caplog.text


def test_numeric_labels(tmp_path, caplog):
    content = "x,y\n" + "".join(f"0.5,{y}\n" for y in ("1", "1.0", " 0 ", "NA", "-1"))
    assert read(tmp_path, content).labels == ["1", "1", "0", None, "-1"]
    assert "-1 is read as a class" in caplog.text
    assert read(tmp_path, content, unlabeled_marks=["-1"]).labels[-1] is None


def test_labels_that_begin_after_many_unlabeled_rows(tmp_path):
    rows = np.random.default_rng(0).normal(size=(900, 2))
    content = "".join(f"{a},{b},{'ab'[i % 2] * (i > 800)}\n" for i, (a, b) in enumerate(rows))
    table = read(tmp_path, content)
    assert (table.features.tolist(), table.labels[-2:]) == (rows.tolist(), ["a", "b"])


def test_columns_can_be_named(tmp_path):
    content = "who,vowel,file,f1\nx,a,one,1.5\ny,b,two,2.5\n"
    table = read(tmp_path, content, label_column="Vowel", id_column=2, ignore_columns=["who"])
    assert (table.features.tolist(), table.labels) == ([[1.5], [2.5]], ["a", "b"])
    assert table.ids == ["one", "two"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.75", "NaN"), r"line 4, column 3 \('f3'\): 'NaN' is not a finite number"),
        (CLEAN.replace("0.75", "1e999"), "line 4, column 3"),
        (CLEAN.replace("0.75", "1_0"), "line 4, column 3"),
        (CLEAN.replace("0.75", ""), "line 4, column 3 .* empty"),
        (CLEAN.replace("0.75", '"0,75"'), "line 4, column 3 .* decimal mark"),
        (BODY.replace("-2.25", "n/a"), "line 1, column 2: 'n/a'"),
        (CLEAN.replace("1.5,-2.25,300", "NA,NA,NA"), "line 2, column 1"),
        (BODY.replace("1.5,-2.25,300", "NA,NA,NA"), "line 1, column 1"),
        (CLEAN.replace("-7,0.5,", ""), "line 4: the row has 2 cell"),
        (CLEAN.replace(",b", ",b,9"), "line 4: the row has 5 cell"),
        (CLEAN.replace(",b", ',"b'), "line 4: a quotation mark"),
        (CLEAN.replace("f2", "f1"), "more than one column is named 'f1'"),
        (CLEAN.replace("f1", "class"), "set data.label_column"),
        ("who,f1,label\nann,1,a\nbo,2,b\n", r"line 2, column 1 \('who'\).*ignore_columns"),
        ("a\tb\n1,234\tx\n2,345\ty\n", "decimal mark"),
        (CLEAN.encode().replace(b",b", b",b\xff"), "line 4: not valid utf-8"),
        ("f1,f2,label\n", "no rows"),
        ("\n \n", "empty"),
        ("1\n2\n", "at least one feature"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
    ],
)
def test_problems_are_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        BODY,
        FRAME[["f3", "f1", "f2"]].to_csv(index=False),
        FRAME[["f3", "label", "f1", "f2"]].assign(note="fine").to_csv(index=False),
        FRAME[["f1", "f2", "f3"]].to_csv(index=False, header=False),
        FRAME.assign(label=None).to_csv(index=False, header=False),
        CLEAN.replace("f1", "F1"),
    ],
)
def test_prediction_finds_the_models_columns(tmp_path, content):
    table = read(tmp_path, content, read(tmp_path, CLEAN).columns)
    assert (table.features.tolist(), table.ids) == (FEATURES, ["1", "2", "3", "4"])


def test_prediction_without_a_header_follows_the_training_layout(tmp_path):
    trained = read(tmp_path, FORMS["label first"]).columns
    content = FORMS["label first"].partition("\n")[2]
    assert read(tmp_path, content, trained).features.tolist() == FEATURES


def test_prediction_names_what_is_missing(tmp_path):
    trained = read(tmp_path, CLEAN).columns
    with pytest.raises(InputError, match="needs: f2"):
        read(tmp_path, CLEAN.replace("f2", "g2"), trained)
    with pytest.raises(InputError, match="takes 3 features"):
        read(tmp_path, "1.5,2.5\n", trained)


@given(
    rows=st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 3), min_size=1, max_size=8),
    label=st.text("abʃ ,;\"'\t", min_size=1).map(lambda text: " ".join(text.split())).filter(bool),
    delimiter=st.sampled_from(",;\t"),
)
def test_what_the_csv_module_writes_is_read_back(tmp_path_factory, rows, label, delimiter):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(
        [[*"xyz", "label"], *([*r, label] for r in rows)]
    )
    table = read(tmp_path_factory.getbasetemp(), text.getvalue())
    assert (list(map(tuple, table.features)), table.labels) == (rows, [label] * len(rows))


@given(st.text('0123456789,;.\t\n" ab?-', max_size=60))
def test_any_text_reads_or_gets_an_input_error(tmp_path_factory, content):
    try:
        table = read(tmp_path_factory.getbasetemp(), content)
    except InputError:
        return
    assert len(table.features) == len(table.labels) == len(table.ids) > 0
    assert np.isfinite(table.features).all()


@given(st.floats(-1e12, 1e12))
def test_grouped_numbers(value):
    english = f"{value:,.3f}"
    german = english.translate(str.maketrans(",.", ".,"))
    assert parse_number(english, ".") == parse_number(german, ",") == float(f"{value:.3f}")


def test_csv_output_holds_no_formula():
    text = format_csv(["id"], [["=1+1"], ["@x"], [" -a"], ["-1"], ["a,b"], [-2.5]])
    assert [row[0] for row in csv.reader(io.StringIO(text))][1:] == [
        *("'=1+1", "'@x", "' -a", "-1", "a,b", "-2.5")
    ]
