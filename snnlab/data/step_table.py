"""Reads recordings from a table with a row for each step."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from snnlab.data.recordings import Recordings
from snnlab.errors import InputError, listed, shown
from snnlab.tables import Sheet, read_sheet
from snnlab.tables.layout import plain_name

log = logging.getLogger(__name__)

_RECORDING = re.compile(r"((recording|sequence|seq|series|trial|episode)( id)?|id)")
_TIME = re.compile(r"(time ?(stamp|step)?|t|step|frame|date(time)?)( ?[(\[]\w+[)\]]| m?s)?")
_SUBJECT = re.compile(r"(subject|participant|patient|user)( id)?")
_INDEX = re.compile(r"index|unnamed:? \d+")
_TARGETS = ("label", "class", "target", "y")


class Columns(NamedTuple):
    """The names of a table's columns by their use. None is to be found out, or is absent."""

    inputs: list[str] | None
    targets: list[str] | None
    recording: str | None
    time: str | None
    group: str | None


def _is_mostly_numbers(sheet: Sheet, column: int) -> bool:
    """A stray word among numbers is then refused by its line, and does not change the column's use."""
    found = sheet.quantities(column)
    return bool(found.odd.sum() < np.isfinite(found.values).sum())


def _choose(sheet: Sheet, given: Columns, forecast: bool) -> Columns:
    def spelt(wanted: str) -> str:
        return sheet.names[sheet.find(wanted)]

    def like(pattern: re.Pattern[str]) -> list[str]:
        return [name for name in sheet.names if pattern.fullmatch(plain_name(name))]

    def one(wanted: str | None, usual: list[str]) -> str | None:
        return next(iter(usual), None) if wanted is None else spelt(wanted)

    targets = list(map(spelt, given.targets or sheet.match(_TARGETS)))
    if given.targets is None and len(targets) != 1:
        raise InputError(f"Name the column to predict in data.targets. {sheet.listing()}")
    # A column with a new value in every row numbers the rows, and not the recordings.
    repeating = [n for n in like(_RECORDING) if len(sheet.texts(sheet.find(n))[0]) < len(sheet)]
    time, group = one(given.time, like(_TIME)), one(given.group, [])
    recording = one(given.recording, repeating or like(_SUBJECT))
    others = {
        time,
        group,
        recording,
        *like(_RECORDING),
        *like(_TIME),
        *like(_SUBJECT),
        *like(_INDEX),
    }
    if not forecast:  # else a series' own past tells most of its future
        others |= set(targets)
    inputs = list(map(spelt, given.inputs or ())) or [
        name
        for column, name in enumerate(sheet.names)
        if name not in others and _is_mostly_numbers(sheet, column)
    ]
    left = [name for name in sheet.names if name not in (*inputs, *targets, time, group, recording)]
    uses: dict[str, Sequence[str | None]] = {"Channels": inputs, "Target": targets}
    uses |= {"Recording": [recording], "Time": [time], "Group": [group], "Left out": left}
    for use, names in uses.items():
        if any(names):
            log.info("%s: %s", use, listed([shown(str(name)) for name in names]))
    if not inputs:
        raise InputError(
            f"{sheet.path} has no columns of numbers. Name the channels in data.inputs."
        )
    return Columns(inputs, targets, recording, time, group)


def _values(sheet: Sheet, name: str) -> np.ndarray:
    if _is_mostly_numbers(sheet, column := sheet.find(name)):
        return sheet.numbers(column)
    distinct, codes = sheet.texts(column)
    return np.array(distinct, str)[codes] if any(distinct) else np.full(len(sheet), np.nan)


def _rows_of_recordings(sheet: Sheet, columns: Columns) -> tuple[list[np.ndarray], list[str]]:
    """Each recording's rows in the order of time, and its name."""
    keys, texts = np.zeros(len(sheet), np.int64), []
    for name in dict.fromkeys(filter(None, (columns.group, columns.recording))):
        distinct, codes = sheet.texts(column := sheet.find(name))
        if "" in distinct:
            row = int(np.argmax(codes == distinct.index("")))
            raise sheet.fault(row, column, "the cell is empty", "Fill it in on every row.")
        keys = keys * len(distinct) + codes
        texts.append((distinct, codes))
    order = np.argsort(keys, kind="stable")
    recordings = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
    recordings.sort(key=lambda rows: rows[0])
    if columns.time is not None:
        column = sheet.find(columns.time)
        times = sheet.numbers(column) if sheet.is_numeric(column) else sheet.dates(column)[0]
        for number, rows in enumerate(recordings):
            if (back := np.diff(times[rows]) < 0).any():
                if len(np.unique(times[rows])) < len(rows):
                    cure = "Name the column that tells recordings apart in data.recording or data.group."
                    raise sheet.fault(rows[back.argmax() + 1], column, "time starts again", cure)
                recordings[number] = rows[np.argsort(times[rows])]
    names = ["/".join(own[codes[rows[0]]] for own, codes in texts) or "0" for rows in recordings]
    return recordings, names


def read_table(
    path: Path, columns: Columns, chosen: bool, forecast: bool, **options: Any
) -> tuple[Recordings, Columns]:
    """`chosen` says that `columns` are those of training, of which new data needs only the inputs."""
    known = [*(columns.inputs or ()), *(columns.targets or _TARGETS), *filter(None, columns[2:])]
    sheet = read_sheet(path, known=[name for name in known if not name.isdecimal()], **options)
    sheet.check()
    if chosen:
        present = sheet.match(known)
        targets = columns.targets if set(columns.targets or ()) <= set(present) else None
        columns = Columns(
            columns.inputs, targets, *(n if n in present else None for n in columns[2:])
        )
    else:
        columns = _choose(sheet, columns, forecast)
    assert columns.inputs is not None
    inputs = np.stack([sheet.numbers(sheet.find(name)) for name in columns.inputs], 1)
    for row, channel in np.argwhere(~np.isfinite(inputs))[:1]:
        column = sheet.find(columns.inputs[channel])
        raise sheet.fault(row, column, "the input is missing, NaN or infinite", "Fill it in.")
    recordings, names = _rows_of_recordings(sheet, columns)
    found = Recordings([inputs[rows] for rows in recordings], names=names)
    if columns.group is not None:
        codes = sheet.texts(sheet.find(columns.group))[1]
        found = found._replace(groups=codes[[rows[0] for rows in recordings]])
    if columns.targets:
        values = np.stack([_values(sheet, name) for name in columns.targets], 1)
        each = [values[rows] for rows in recordings]
        found = found._replace(targets=each, per_step=True, target_names=columns.targets)
    return found, columns
