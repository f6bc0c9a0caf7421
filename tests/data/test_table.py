import csv
import io
from pathlib import Path

import openpyxl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from snnlab.data import Table
from snnlab.errors import InputError

HEADER = ["Größe", "colour", "weight", "kind"]
ROWS = [
    [n * 1.5, ["red", "grün"][n % 3 > 0], "" if n == 4 else 1000.25 - n, ["cat", "Dog"][n % 2]]
    for n in range(30)
]


def text(rows, separator=","):
    out = io.StringIO()
    csv.writer(out, delimiter=separator).writerows(rows)
    return out.getvalue()


def read(content, name="t.csv", **options):
    if content is not None:
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    data = Table(name, **({"label": "kind"} | options))
    data.setup()
    return [name.lower() for name in data.classes], [
        next(iter(data.batches(split))) for split in data.splits
    ]


def same(a, b):
    assert a[0] == b[0]
    torch.testing.assert_close(a[1], b[1], rtol=0, atol=0)


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    separator=st.sampled_from(",;\t"),
    comma=st.booleans(),
    title=st.sampled_from(
        [[], [["Pets"], []], [["Pets, 2024", "", "", "", ""]], [["Made on", "1"]]]
    ),
    order=st.permutations(range(4)),
    case=st.sampled_from([str, str.title]),
    missing=st.sampled_from(["", "NA", "?"]),
    ids=st.sampled_from([None, "ID", ""]),
)
def test_a_file_as_users_save_it_equals_a_clean_one(
    encoding, separator, comma, title, order, case, missing, ids
):
    rows = [
        [case(str(row[n])).replace(".", ",."[not comma]) or missing for n in order]
        for row in [HEADER, *ROWS]
    ]
    if ids is not None:
        rows = [[n or ids, *row] for n, row in enumerate(rows)]
    content = text([*title, *rows[:9], [], [""] * len(rows[0]), *rows[9:], []], separator).encode(
        encoding
    )
    same(read(content), read(text([HEADER, *ROWS])))


def test_a_workbook_and_a_table_with_no_header():
    book = openpyxl.Workbook()
    for row in [["Pets"], [], HEADER, *ROWS]:
        book.active.append([None, *(None if cell == "" else cell for cell in row)])
    book.save("t.XLSX")
    same(read(None, "t.XLSX"), read(text([HEADER, *ROWS])))
    bare = text([[7919 * n % 1000, row[1], row[0], *row[2:]] for n, row in enumerate(ROWS)])
    for label in (None, 5, "-1"):
        same(read(bare, label=label), read(text([HEADER, *ROWS])))


@pytest.mark.parametrize(
    ("row", "wanted"),
    [
        ([1, "red", "12 kg", "cat"], "line 32, column 'weight': '12 kg'"),
        ([1, "red", "inf", "cat"], "line 32.*finite"),
        ([1, "red", 2, ""], "line 32.*class is missing"),
        ([1, "red", 2], "line 32: there are 3 cells"),
        ([1, "red", 2, "cat", 5], "line 32: there are 5 cells"),
        (HEADER, "line 32: the header comes again"),
    ],
)
def test_a_broken_row_is_named(row, wanted):
    with pytest.raises(InputError, match=wanted):
        read(text([HEADER, *ROWS, row]))


def test_an_ambiguous_number_is_not_guessed():
    content = text([["a", "kind"], *([f"1,{n:03}", n % 2] for n in range(0, 900, 31))], ";")
    with pytest.raises(InputError, match=r"line 2.*data\.decimal"):
        read(content)
    assert len(read(content, decimal="comma")[1]) == 3


def test_an_unknown_label_lists_the_columns():
    with pytest.raises(InputError, match=r"no column 'sort'.*colour, weight, kind"):
        read(text([HEADER, *ROWS]), label="sort")


def test_accents_have_one_spelling_and_mixed_encodings_are_refused():
    clean = text([HEADER, *ROWS])
    same(read(clean.replace("ü", "u\u0308", 1)), read(clean))
    with pytest.raises(InputError, match="line 32 is not"):
        read(clean.encode() + "1,grün,2,cat".encode("cp1252"))
