"""A user's own table."""

import collections
import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from snnlab import errors
from snnlab.data.features import Features
from snnlab.data.module import Samples, in_class_order
from snnlab.data.table_file import MISSING, Sheet, cell_number, decimal_mark, read_sheet
from snnlab.errors import InputError
from snnlab.tables import plain_name

log = logging.getLogger(__name__)

_LABELS = ("label", "class", "target")
_ID = re.compile(r"(.* )?id|index|row|no\.?|#|unnamed:? [01]")
_MAX_CATEGORIES, _MAX_CLASSES = 100, 1000


def _key(cell: str) -> str:
    """What tells one category from another: neither letter case, nor 1 from 1.0."""
    return re.sub(r"^([-+]?\d+)[.,]0+$", r"\1", " ".join(cell.casefold().split()))


class Table(Features):
    """A CSV, TSV or .xlsx file with a sample in each row.

    A text column becomes an input for each of its values in the training set. Columns that only
    name the rows are left out, which the log says.

    Args:
        label: The column of classes, by name or by number, from 1, or from -1 at the end. Unless
            given, it is the one named label, class or target, or with no header, the last.
        ignore: More columns to leave out.
        header: Whether there is one; found out unless given.
        decimal: "point" or "comma"; found out unless given.
        sheet: Needed if a workbook has several.
    """

    def __init__(
        self,
        path: str | Path,
        label: str | int | None = None,
        ignore: Sequence[str | int] = (),
        header: bool | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.path, self.label, self.sheet = Path(str(path)).expanduser(), label, sheet
        self.ignore = [ignore] if isinstance(ignore, str | int) else list(ignore)
        self.header = None if header is None else errors.flag("header", header)
        self.mark = (
            decimal
            and {"point": ".", "comma": ","}[errors.choice("decimal", decimal, ("point", "comma"))]
        )

    def _find(self, sheet: Sheet, wanted: str | int) -> int:
        if plain_name(str(wanted)) in sheet.names:
            return sheet.names.index(plain_name(str(wanted)))
        if re.fullmatch(r"-?\d+", str(wanted)) and 0 < abs(int(wanted)) <= len(sheet.names):
            return (int(wanted) - (int(wanted) > 0)) % len(sheet.names)
        raise InputError(f"{sheet.path} has no column {wanted!r}. {self._listing(sheet)}")

    def _listing(self, sheet: Sheet) -> str:
        more = ", ..." * (len(sheet.names) > 12)
        return f"Give a number from 1 to {len(sheet.names)}, or one of: {', '.join(sheet.names[:12])}{more}."

    def _numbers(self, sheet: Sheet, column: int, mark: str | None) -> dict[str, float | None]:
        """The number in each distinct cell: NaN if it is missing, and None for text."""
        cells, found = sheet.columns[column], {}
        for cell in dict.fromkeys(cells):
            try:
                found[cell] = (
                    math.nan
                    if cell.casefold() in MISSING
                    else cell_number(cell, mark, sheet.separator)
                )
            except InputError as error:
                raise sheet.fault(cells.index(cell), column, str(error)) from error
        return found

    def _kind(self, sheet: Sheet, column: int, mark: str | None) -> str | None:
        """ "number", "text", or None for a column that only names the rows."""
        cells = sheet.columns[column]
        name = sheet.names[column]
        found = self._numbers(sheet, column, mark)
        words = sum(found[cell] is None for cell in cells)
        numbers = [
            value for cell in cells if (value := found[cell]) is not None and not math.isnan(value)
        ]
        unique = len(found) > max(10, 0.9 * len(cells))
        if unique and _ID.fullmatch(name):
            return None
        if words > len(numbers):
            if len({_key(cell) for cell in found}) > _MAX_CATEGORIES and not unique:
                raise InputError(
                    f"{sheet.path}: the text column {name!r} has over {_MAX_CATEGORIES} values. "
                    "Put it in data.ignore."
                )
            return None if unique else "text"
        counts_up = numbers[1:] == [number + 1 for number in numbers[:-1]]
        whole = all(number.is_integer() for number in numbers)
        return (
            None
            if unique and whole and (counts_up or (column == 0 and not sheet.has_header))
            else "number"
        )

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        names = (
            _LABELS
            if self.label is None
            else [plain_name(self.label)]
            if isinstance(self.label, str)
            else []
        )
        sheet = read_sheet(
            self.path,
            [name for name in names if not name.lstrip("-").isdecimal()],
            self.sheet,
            self.header,
        )
        named = [name for name in _LABELS if name in sheet.names]
        if self.label is None and sheet.has_header and len(named) != 1:
            raise InputError(f"Name the column of classes in data.label. {self._listing(sheet)}")
        label = self._find(
            sheet, self.label if self.label is not None else named[0] if named else -1
        )
        mark = self.mark or decimal_mark(sheet)
        if "columns" not in self.fitted:
            others = set(range(len(sheet.names))) - {
                label,
                *(self._find(sheet, name) for name in self.ignore),
            }
            # By name, so that the order of the columns makes no difference.
            order = sorted(others, key=lambda n: (sheet.names[n] if sheet.has_header else "", n))
            kinds = {sheet.names[n]: self._kind(sheet, n, mark) for n in order}
            if left := [name for name, kind in kinds.items() if kind is None]:
                log.info("Left out, as they only name the rows: %s", ", ".join(left))
            if len(left) == len(kinds):
                raise InputError(f"{sheet.path} has no columns to learn from. Check its separator.")
            self.fitted = {"label": sheet.names[label], "names": sheet.names, "mark": mark}
            self.fitted["columns"] = {
                name: sorted(set(map(_key, sheet.columns[sheet.names.index(name)])))
                if kind == "text"
                else None
                for name, kind in kinds.items()
                if kind
            }
        self.classes = self._classes(sheet, label)
        return self._features(sheet, mark), self._labels(sheet.columns[label])

    def _classes(self, sheet: Sheet, label: int) -> list[str]:
        """Each in its most common spelling."""
        spellings: dict[str, str] = {}
        for cell, _ in collections.Counter(sheet.columns[label]).most_common():
            if cell.casefold() in MISSING - {"none", "-"}:
                raise sheet.fault(
                    sheet.columns[label].index(cell),
                    label,
                    "the class is missing. Fill it in, or remove the row.",
                )
            spellings.setdefault(
                _key(cell), _key(cell) if _key(cell).lstrip("-").isdecimal() else cell
            )
        counts = collections.Counter(map(_key, sheet.columns[label]))
        for key in [key for key, count in counts.items() if count == 1][: len(counts) < 50]:
            log.warning("Warning: the class %r has a single row. Is it misspelt?", spellings[key])
        if not 2 <= len(spellings) <= min(_MAX_CLASSES, len(sheet.lines) / 2):
            raise InputError(
                f"{sheet.path}: column {sheet.names[label]!r} has {len(spellings)} distinct values in "
                f"{len(sheet.lines)} rows. Set data.label to a column of classes."
            )
        return in_class_order(spellings)

    def _labels(self, cells: Sequence[str]) -> np.ndarray:
        numbers = {_key(name): number for number, name in enumerate(self.classes)}
        return np.array([numbers.get(_key(cell), -1) for cell in cells])

    def _features(self, sheet: Sheet, mark: str | None) -> np.ndarray:
        """A text column holds each value's place in the list of them, or -1."""
        out = np.empty((len(sheet.lines), len(self.fitted["columns"])))
        for place, (name, categories) in enumerate(self.fitted["columns"].items()):
            if name not in sheet.names:
                raise InputError(
                    f"{sheet.path} has no column {name!r}, which the model was trained on."
                )
            cells = sheet.columns[column := sheet.names.index(name)]
            if categories is not None:
                places = {key: n for n, key in enumerate(categories)}
                out[:, place] = [places.get(_key(cell), -1) for cell in cells]
                continue
            found = self._numbers(sheet, column, mark)
            for cell, number in found.items():
                if number is None or math.isinf(number):
                    cure = "Mend or empty it, or put the column in data.ignore."
                    raise sheet.fault(
                        cells.index(cell), column, f"{cell!r} is not a finite number. {cure}"
                    )
            out[:, place] = [found[cell] for cell in cells]
        return out

    def read_new(self) -> Samples:
        label, trained = self.fitted["label"], self.fitted["names"]
        sheet = read_sheet(self.path, [label, *self.fitted["columns"]], self.sheet, self.header)
        if not sheet.has_header or not set(self.fitted["columns"]) & set(sheet.names):
            orders = [trained, [name for name in trained if name != label]]
            fitting = [names for names in orders if len(names) == len(sheet.names)]
            if sheet.has_header and not trained[0].startswith("column "):
                fitting = [sheet.names]  # so that the first missing one is named
            if not fitting:
                raise InputError(
                    f"{sheet.path} has {len(sheet.names)} columns, and the training table had {len(trained)}."
                )
            sheet = sheet._replace(names=fitting[0])
        cells = (
            sheet.columns[sheet.names.index(label)]
            if label in sheet.names
            else [""] * len(sheet.lines)
        )
        labels = self._labels(cells)
        if strange := {
            cell
            for cell, n in zip(cells, labels, strict=True)
            if n < 0 and cell.casefold() not in MISSING
        }:
            log.warning(
                "Warning: rows of classes that the model does not know, such as %r, are not scored.",
                min(strange),
            )
        values = self._features(sheet, self.mark or decimal_mark(sheet) or self.fitted["mark"])
        return Samples(torch.from_numpy(values), torch.from_numpy(labels))

    def _expanded(self, inputs: Tensor) -> Tensor:
        if not any(self.fitted["columns"].values()):
            return inputs
        pairs = zip(inputs.split(1, 1), self.fitted["columns"].values(), strict=True)
        return torch.cat(
            [x if own is None else (x == torch.arange(len(own))).to(x) for x, own in pairs], 1
        )

    def fit_preprocessing(self, train: Samples) -> None:
        # A value that only the test set has is then a constant input, and so always 0.
        super().fit_preprocessing(
            Samples(self._expanded(train.inputs[train.indices]), train.labels[train.indices])
        )

    def preprocess(self, inputs: Tensor) -> Tensor:
        return super().preprocess(self._expanded(inputs))
