"""Finds the header and the rows of a user's table, in a text file or a workbook."""

import collections
import itertools
import math
import re
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from snnlab.errors import InputError
from snnlab.tables import Row, plain_name, read_rows, tidy, to_number

MAX_BYTES, MAX_CELLS = 500_000_000, 30_000_000
MISSING = {"", "?", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_TITLE_ROWS = 30


class Sheet(NamedTuple):
    path: Path
    separator: str
    names: list[str]  # as `plain_name` gives them
    has_header: bool
    lines: list[int]
    columns: list[tuple[str, ...]]

    def fault(self, row: int, column: int, text: str) -> InputError:
        return InputError(
            f"{self.path}, line {self.lines[row]}, column {self.names[column]!r}: {text}"
        )


def _workbook_rows(path: Path, sheet: str | None) -> Iterator[Row]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > 4 * MAX_BYTES:
                raise InputError(f"{path} unpacks to over 2 GB. Use a part of it.")
        with path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            filled = {}
            for page in book.worksheets:
                page.reset_dimensions()  # some programs write a wrong size
                if any(any(cell is not None for cell in row) for row in page.values):
                    filled[page.title.casefold()] = page
            if len(filled) > 1 if sheet is None else str(sheet).casefold() not in filled:
                raise InputError(
                    f"{path} has the sheets {', '.join(filled)}. Choose one with data.sheet."
                )
            for page in filled.values() if sheet is None else [filled[str(sheet).casefold()]]:
                for line, values in enumerate(page.values, 1):
                    if any(
                        cells := ["" if value is None else tidy(str(value)) for value in values]
                    ):
                        yield Row(line, cells)
    except (InputError, OSError):
        raise
    except Exception as error:  # the parser raises whatever its input provokes
        raise InputError(
            f"{path} is not a readable .xlsx workbook. Save it again, or as CSV."
        ) from error


def _is_header(first: list[str], others: list[Row], separator: str) -> bool:
    """Whether it has words above columns of numbers, or there are only words."""

    def is_word(cell: str) -> bool:
        return cell.casefold() not in MISSING and to_number(cell, separator) is None

    below = itertools.zip_longest(*(row.cells for row in others), fillvalue="")
    numeric = [
        name
        for name, cells in zip(first, below, strict=False)
        if any(cells) and not any(map(is_word, cells))
    ]
    counts_up = len(first) > 3 and first[:3] in (["0", "1", "2"], ["", "0", "1"])
    return (
        not numeric
        or any(map(is_word, numeric))
        or (counts_up and is_word(first[-1]) and _once(first, others))
    )


def _once(first: list[str], others: list[Row]) -> bool:
    return all(row.cells[-1] != first[-1] for row in others)


def read_sheet(path: Path, known: Collection[str], sheet: str | None, header: bool | None) -> Sheet:
    """`known` are names that mark the header. Rows above it that are far narrower are a title."""
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES // 10**6} MB. Use a part of it.")
    is_book = path.is_file() and path.suffix.lower() in (".xlsx", ".xlsm")
    separator, source = ("\t", _workbook_rows(path, sheet)) if is_book else read_rows(path)
    rows, cells = [], 0
    for row in source:
        rows.append(row)
        if (cells := cells + len(row.cells)) > MAX_CELLS:
            raise InputError(f"{path} has over {MAX_CELLS:,} cells. Use a part of it.")
    if not rows:
        raise InputError(f"{path} is empty.")

    filled = [sum(map(bool, row.cells)) for row in rows[:200]]
    usual = collections.Counter(reversed(filled)).most_common(1)[0][0]
    width = collections.Counter(len(row.cells) for row in reversed(rows[:200])).most_common(1)[0][0]
    wide = [n for n, count in enumerate(filled[:_TITLE_ROWS]) if 2 * count > usual] or [0]
    named = [n for n in wide if set(known) & set(map(plain_name, rows[n].cells))]
    numbers = [
        n for n in wide if any(to_number(cell, separator) is not None for cell in rows[n].cells)
    ]
    # Else the header is the last wide row before the first numbers.
    guess = max([n for n in wide if n < numbers[0]], default=numbers[0]) if numbers else wide[0]
    start = named[0] if named and header is not False else guess
    if header is None:
        header = bool(named) or _is_header(
            rows[start].cells, rows[start + 1 : start + 200], separator
        )
    top, body = rows[start].cells, rows[start + header :]
    if header:
        width = (
            max((n + 1 for n, cell in enumerate(top) if cell), default=0) if is_book else len(top)
        )
    if not body:
        raise InputError(f"{path} has a header and no rows.")
    for line, own in body:
        if any(own[width:]) or (len(own) < width and not is_book and any(top[len(own) :])):
            raise InputError(
                f"{path}, line {line}: there are {len(own)} cells for {width} columns. Mend that row."
            )
        if header and own == top:
            raise InputError(f"{path}, line {line}: the header comes again. Remove that row.")
    columns = list(zip(*(own[:width] + [""] * (width - len(own)) for _, own in body), strict=True))
    names = [plain_name(top[n]) if header else "" for n in range(width)]
    used = [n for n in range(width) if names[n] or any(columns[n])]
    names = [
        names[n] or f"{'unnamed' if header else 'column'} {place}"
        for place, n in enumerate(used, 1)
    ]
    for name, count in collections.Counter(names).items():
        if count > 1:
            raise InputError(
                f"{path}, line {rows[start].line}: two columns are named {name!r}. Rename one."
            )
    return Sheet(
        path, separator, names, header, [row.line for row in body], [columns[n] for n in used]
    )


_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234 may be a thousand and more


def decimal_mark(sheet: Sheet) -> str | None:
    """The mark that the table's numbers show beyond doubt, or None if they show both or neither."""
    found = set()
    for column in sheet.columns:
        for cell in set(column[:5000]):
            marks = re.findall("[.,]", cell)
            if (
                marks
                and not _EITHER.fullmatch(cell)
                and to_number(cell, sheet.separator) is not None
            ):
                found.add(marks[-1] if marks.count(marks[-1]) == 1 else ",."[marks[-1] == ","])
    return found.pop() if len(found) == 1 else None


def _cell_number(cell: str, mark: str | None, separator: str) -> float | None:
    """The number in a cell, None for text, or `InputError` if it may be read in two ways."""
    if _EITHER.fullmatch(cell):
        if mark is None and "," in cell:
            raise InputError(
                f"{cell} may hold a decimal comma or thousands. Set data.decimal to comma or point."
            )
        return float(cell.replace("," if (mark or ".") == "." else ".", "").replace(",", "."))
    return to_number(cell, separator)


class Numbers(NamedTuple):
    values: np.ndarray  # NaN where a cell is missing or is text
    is_text: np.ndarray


def column_numbers(sheet: Sheet, column: int, mark: str | None) -> Numbers:
    cells = sheet.columns[column]
    found: dict[str, float | None] = dict.fromkeys(cells, math.nan)
    for cell in found:
        try:
            if cell.casefold() not in MISSING:
                found[cell] = _cell_number(cell, mark, sheet.separator)
        except InputError as error:
            raise sheet.fault(cells.index(cell), column, str(error)) from error
    numbers = [found[cell] for cell in cells]
    return Numbers(np.array(numbers, float), np.array([number is None for number in numbers]))
