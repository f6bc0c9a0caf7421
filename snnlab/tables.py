"""Reads text tables as people really save them: any usual encoding, separator and decimal mark."""

import array
import codecs
import collections
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from snnlab.errors import InputError

__all__: list[str] = []

_SEPARATORS = ("\t", ";", ",", "|", " ")
_SAMPLE = 200  # lines that decide the separator
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}([,. '\u2019\u00a0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?"
)


class Row(NamedTuple):
    line: int
    cells: list[str]


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(1024)
        if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            return "utf-32"
        if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return "utf-16"
        if start.startswith((b"PK\3\4", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")):
            raise InputError(f"{path} is a workbook or an archive, not text. Save it as CSV.")
        if start.count(0) > len(start) / 4:
            return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        file.seek(0)
        good = bad = 0  # the first lines beyond ASCII that are UTF-8, and that are not
        for number, line in enumerate(file, 1):
            try:
                if len(line.decode()) < len(line):
                    good = good or number
            except UnicodeDecodeError:
                bad = bad or number
    if good and bad:
        raise InputError(
            f"{path} mixes encodings: line {good} is UTF-8, and line {bad} is not. Retype that line."
        )
    if bad:
        return "cp1252"
    return "utf-8-sig"


def tidy(cell: str) -> str:
    """Trimmed, and with one spelling for an accent or a full-width character."""
    return unicodedata.normalize("NFKC", cell).strip(" \t\r\n\ufeff\u200b\x1a\0")


def _parse(lines: Iterator[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    for cells in reader:
        cells = [tidy(cell) for cell in cells]
        if any(cells) and not (cells[0].startswith("sep=") and line == 1):
            yield Row(line, cells)
        line = reader.line_num + 1


def _separator(sample: str) -> str:
    """The one that splits most lines alike. Of equals, a comma or a space is the last choice."""

    def agreement(separator: str) -> int:
        rows = _parse(io.StringIO(sample, newline=""), separator)
        widths = collections.Counter(len(row.cells) for row in rows if len(row.cells) > 1)
        return max(widths.values(), default=0)

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    # Commas and spaces occur within cells too, so they must do clearly better.
    best = max(_SEPARATORS, key=lambda s: scores[s] * {",": 0.7, " ": 0.45}.get(s, 1))
    return best if scores[best] else ","


def read_rows(path: Path) -> tuple[str, Iterator[Row]]:
    """The separator, and the rows that are not empty, with their cells trimmed."""
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    encoding = _encoding(path)

    def lines() -> Iterator[str]:
        with path.open(encoding=encoding, newline="") as file:
            yield from file

    def rows(separator: str) -> Iterator[Row]:
        try:
            yield from _parse(lines(), separator)
        except (csv.Error, UnicodeError) as error:
            raise InputError(unreadable) from error

    unreadable = f"{path} cannot be read as a text table. Save it as CSV in UTF-8."
    try:
        separator = _separator("".join(itertools.islice(lines(), _SAMPLE)))
    except (csv.Error, UnicodeError) as error:
        raise InputError(unreadable) from error
    return separator, rows(separator)


def plain_name(name: str) -> str:
    return " ".join(name.casefold().replace("_", " ").split())


def to_number(cell: str, separator: str) -> float | None:
    """The number in a cell, or None. A lone comma is a decimal mark, unless commas split the cells."""
    text = cell.replace("\u2212", "-")
    if (grouped := _GROUPED.fullmatch(text)) and not (
        text.count(grouped[1]) == 1 and _is_lone(text)
    ):
        text = text.replace(grouped[1], "")
    elif grouped and grouped[1] == separator == ",":
        return None  # "1,234" in quotes may be either
    try:
        return None if "_" in text else float(text.replace(",", "."))
    except ValueError:
        return None


def _is_lone(text: str) -> bool:
    return (
        text.count(",") + text.count(".") == 1
        and text.strip("+-").replace(",", "").replace(".", "").isdigit()
    )


def read_numbers(
    path: Path,
    names: Sequence[str],
    defaults: dict[str, float] | None = None,
    aliases: dict[str, str] | None = None,
) -> tuple[Sequence[int], np.ndarray]:
    """Each row's line, and the columns `names`, `[columns, rows]`. Those in `defaults` may be absent.

    The header may follow a title, and have units, as in "Time (ms)". With no header, the columns
    are taken in order.
    """
    separator, rows = read_rows(path)
    defaults, places = defaults or {}, None
    required = [name for name in names if name not in defaults]
    lines, numbers = array.array("q"), array.array("d")
    for count, (line, cells) in enumerate(rows):
        if places is None:
            header = [
                re.sub(
                    r" ?[(\[]\w+[)\]]$" if aliases else r" ?[(\[]ms[)\]]$| ms$",
                    "",
                    plain_name(cell),
                )
                for cell in cells
            ]
            header = [name.removesuffix("s") if name not in names else name for name in header]
            header = [(aliases or {}).get(name, name) for name in header]
            if set(required) <= set(header):
                if twice := [name for name in names if header.count(name) > 1]:
                    raise InputError(f"{path}, line {line}: two columns are named {twice[0]}.")
                places = {name: header.index(name) for name in names if name in header}
                width = len(cells)
                continue
            if to_number(cells[0], separator) is None or len(list(filter(None, cells))) < 2:
                continue
            if count or len(cells) != len(names):
                break
            places, width = {name: n for n, name in enumerate(names)}, len(names)
        if cells[0].startswith("#"):
            continue
        if any(cells[width:]):
            raise InputError(
                f"{path}, line {line}: there are {len(cells)} cells for {width} columns."
            )
        for name in names:
            cell = cells[places[name]] if places.get(name, width) < min(width, len(cells)) else ""
            number = defaults[name] if not cell and name in defaults else to_number(cell, separator)
            if number is None:
                raise InputError(
                    f"{path}, line {line}: {name} must be a plain number, not {cell!r}."
                )
            numbers.append(number)
        lines.append(line)
    if places is None:
        raise InputError(f"{path} needs a header that names the columns {', '.join(required)}.")
    return lines, np.asarray(numbers).reshape(-1, len(names)).T
