"""A user's own files, in a folder for each class."""

import logging
import os
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor

from snnlab import errors
from snnlab.data.module import DataModule, Samples, in_class_order
from snnlab.errors import InputError
from snnlab.tables import tidy

log = logging.getLogger(__name__)

_PARTS = {"train": "train", "training": "train", "test": "test", "testing": "test"}
_PARTS |= {"val": "val", "valid": "val", "validation": "val"}


def _hidden(name: str) -> bool:
    return name.startswith(".") or name.lower() in ("__macosx", "thumbs.db", "desktop.ini")


class Folder(DataModule):
    """`path/CLASS/FILE`, or `path/{train,test}/CLASS/FILE`, with `val` beside them if you like.

    Without a test folder, the share `test` is held out. What is made from the files is kept in the
    folder `cache`, which is `~/.cache/snnlab` unless given, and mapped from there.
    """

    suffixes: ClassVar[tuple[str, ...]]

    def __init__(
        self, path: str | Path, test: float = 0.2, cache: str | Path | None = None, **options: Any
    ) -> None:
        super().__init__(**options)
        self.path, self.cache = Path(str(path)).expanduser(), cache
        self.test = errors.number("test", test, above=0, below=1)

    def choose_settings(self, files: list[Path]) -> dict[str, Any]:
        """Whatever `load` takes from the training files, such as a size. It goes into `fitted`."""
        raise NotImplementedError

    def load(self, files: list[Path]) -> Tensor:
        raise NotImplementedError

    def _files(self) -> list[Path]:
        if not self.path.exists():
            raise InputError(f"There is no folder {self.path}. Check data.path.")
        found, seen = [self.path] if self.path.is_file() else [], set()
        for parent, folders, names in os.walk(self.path, followlinks=True):
            real = os.path.realpath(parent)  # a link may lead back up
            folders[:] = [] if real in seen else [name for name in folders if not _hidden(name)]
            found += [
                Path(parent, name) for name in names if not _hidden(name) and real not in seen
            ]
            seen.add(real)
        files = sorted(
            (f for f in found if f.suffix.lower() in self.suffixes),
            key=lambda f: (*f.with_suffix("").parts, f.suffix),
        )
        if not files:
            raise InputError(
                f"{self.path} holds no {', '.join(self.suffixes)} files. Check data.path."
            )
        if others := sorted(set(found) - set(files)):
            log.info("Passed over %d files of other kinds, such as %s", len(others), others[0])
        self.names = [
            file.relative_to(self.path).as_posix() if file != self.path else file.name
            for file in files
        ]
        return files

    def _places(self) -> list[tuple[str, str | None]]:
        """Each file's part and class."""
        paths = [name.split("/") for name in self.names or []]
        if all(len(path) > 1 and path[0].lower() in _PARTS for path in paths):
            return [(_PARTS[path[0].lower()], path[1] if len(path) > 2 else None) for path in paths]
        return [("train", path[0] if len(path) > 1 else None) for path in paths]

    def read(self) -> tuple[Samples, Samples]:
        files, places = self._files(), self._places()
        spellings: dict[str, str] = {}
        for file, (part, name) in zip(files, places, strict=True):
            if name is None:
                raise InputError(f"{file} is in no class's folder. Move it into one, or remove it.")
            if part == "train":
                spellings.setdefault(tidy(name).casefold(), name)
        if spellings.keys() >= {"train", "test"}:
            raise InputError(
                f"{self.path} has other folders beside train and test. Move them away."
            )
        if len(spellings) < 2:
            raise InputError(
                f"{self.path} needs training files of two classes or more, each in its own folder."
            )
        self.classes = in_class_order(spellings)
        labels = self._labels(places)
        for row in (labels < 0).nonzero()[:1, 0]:
            raise InputError(
                f"{files[row]} is of a class with no training files. Add some, or remove it."
            )
        rows = {
            own: torch.tensor([part == own for part, _ in places]).nonzero()[:, 0]
            for own in ("train", "val", "test")
        }
        train, test = (Samples(labels, labels, rows[part]) for part in ("train", "test"))
        if not len(rows["test"]):
            train, test = train.split(self.test, self.split_seed)
        self.fitted = self.fitted or self.choose_settings([files[row] for row in train.indices])
        inputs = self.load(files)
        if len(rows["val"]):
            self.given_validation = Samples(inputs, labels, rows["val"])
        return train._replace(inputs=inputs), test._replace(inputs=inputs)

    def _labels(self, places: list[tuple[str, str | None]]) -> Tensor:
        numbers = {tidy(name).casefold(): number for number, name in enumerate(self.classes)}
        return torch.tensor([numbers.get(tidy(name or "").casefold(), -1) for _, name in places])

    def read_new(self) -> Samples:
        files = self._files()
        return Samples(self.load(files), self._labels(self._places()))
