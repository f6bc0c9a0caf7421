"""A user's own table."""

import collections
import functools
import logging
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from snnlab import errors
from snnlab.data.features import Features
from snnlab.data.module import Samples, in_class_order
from snnlab.data.table_file import MISSING, Numbers, Sheet, column_numbers, decimal_mark, read_sheet
from snnlab.errors import InputError
from snnlab.tables import plain_name

log = logging.getLogger(__name__)

_LABELS = ("label", "class", "target")
_ID = re.compile(r"(.* )?id|index|row|no\.?|#|unnamed:? [01]")
_MAX_CATEGORIES, _MAX_CLASSES = 100, 1000


def _key(cell: str) -> str:
    """What tells one category from another: neither letter case, nor 1 from 1.0."""
    return re.sub(r"^([-+]?\d+)[.,]0+$", r"\1", " ".join(cell.casefold().split()))


def _listing(sheet: Sheet) -> str:
    names = ", ".join(sheet.names[:12]) + ", ..." * (len(sheet.names) > 12)
    return f"Give a number from 1 to {len(sheet.names)}, or one of: {names}."


def _find(sheet: Sheet, wanted: str | int) -> int:
    if plain_name(str(wanted)) in sheet.names:
        return sheet.names.index(plain_name(str(wanted)))
    if re.fullmatch(r"-?\d+", str(wanted)) and 0 < abs(int(wanted)) <= len(sheet.names):
        return (int(wanted) - (int(wanted) > 0)) % len(sheet.names)
    raise InputError(f"{sheet.path} has no column {wanted!r}. {_listing(sheet)}")


def _kind(sheet: Sheet, column: int, numbers: Numbers) -> Literal["number", "text"] | None:
    """None is for a column that only names the rows."""
    name, distinct = sheet.names[column], set(sheet.columns[column])
    values = numbers.values[~np.isnan(numbers.values)]
    unique = len(distinct) > max(10, 0.9 * len(sheet.lines))
    if unique and _ID.fullmatch(name):
        return None
    if numbers.is_text.sum() > len(values):
        if not unique and len(set(map(_key, distinct))) > _MAX_CATEGORIES:
            raise InputError(
                f"{sheet.path}: the text column {name!r} has over {_MAX_CATEGORIES} values. "
                "Put it in data.ignore."
            )
        return None if unique else "text"
    whole = np.isfinite(values).all() and (values == np.floor(values)).all()
    counts_up, first = (values[1:] == values[:-1] + 1).all(), column == 0 and not sheet.has_header
    return None if unique and whole and (counts_up or first) else "number"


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

    def _label_column(self, sheet: Sheet) -> int:
        if self.label is not None:
            return _find(sheet, self.label)
        named = [name for name in _LABELS if name in sheet.names]
        if sheet.has_header and len(named) != 1:
            raise InputError(f"Name the column of classes in data.label. {_listing(sheet)}")
        return _find(sheet, named[0] if named else -1)

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        names = _LABELS if self.label is None else [plain_name(str(self.label))]
        known = [name for name in names if not name.lstrip("-").isdecimal()]
        sheet = read_sheet(self.path, known, self.sheet, self.header)
        label, mark = self._label_column(sheet), self.mark or decimal_mark(sheet)
        numbers = functools.cache(lambda column: column_numbers(sheet, column, mark))
        if "columns" not in self.fitted:
            self.fitted = {"label": sheet.names[label], "names": sheet.names, "mark": mark}
            self.fitted["columns"] = self._inputs(sheet, label, numbers)
        self.classes = self._classes(sheet, label)
        return self._features(sheet, numbers), self._labels(sheet.columns[label])

    def _inputs(
        self, sheet: Sheet, label: int, numbers: Callable[[int], Numbers]
    ) -> dict[str, list[str] | None]:
        """The columns to learn from: each with its values if it is text, or else with None."""
        others = set(range(len(sheet.names))) - {label, *(_find(sheet, n) for n in self.ignore)}
        # By name, so that the order of the columns makes no difference.
        order = sorted(others, key=lambda n: (sheet.names[n] if sheet.has_header else "", n))
        kinds = {n: _kind(sheet, n, numbers(n)) for n in order}
        if left := [sheet.names[n] for n, kind in kinds.items() if kind is None]:
            log.info("Left out, as they only name the rows: %s", ", ".join(left))
        if len(left) == len(kinds):
            raise InputError(f"{sheet.path} has no columns to learn from. Check its separator.")
        return {
            sheet.names[n]: sorted(set(map(_key, sheet.columns[n]))) if kind == "text" else None
            for n, kind in kinds.items()
            if kind
        }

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

    def _features(self, sheet: Sheet, numbers: Callable[[int], Numbers]) -> np.ndarray:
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
            out[:, place], is_text = numbers(column)
            for row in np.flatnonzero(is_text | np.isinf(out[:, place]))[:1]:
                cure = "Mend or empty it, or put the column in data.ignore."
                raise sheet.fault(row, column, f"{cells[row]!r} is not a finite number. {cure}")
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
        mark = self.mark or decimal_mark(sheet) or self.fitted["mark"]
        values = self._features(sheet, lambda column: column_numbers(sheet, column, mark))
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
