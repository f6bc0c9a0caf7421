"""Sound as log-mel frames."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from snnlab import errors
from snnlab.data.cache import cached_rows
from snnlab.data.module import DataModule
from snnlab.data.samples import Samples
from snnlab.errors import InputError

_WINDOW = 25.0  # ms
_RANGE = 60.0  # dB below a recording's loudest band that are kept
_ONSET = 30.0  # dB below its loudest frame, above which it counts as begun
_UNSTATED = 2**63 - 1  # the length of a file that was written as a stream
MAX_SECONDS = 600


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import soundfile

    class Stream(soundfile.SoundFile):
        def seekable(self) -> bool:
            return False  # soundfile would seek to the end, which fails if the length is unstated

    try:
        with path.open("rb") as file, Stream(file) as sound:
            yield sound
    except soundfile.SoundFileError as error:
        raise InputError(f"{path} cannot be read as sound. Replace or remove the file.") from error


def _wave(path: Path, sound: Any) -> np.ndarray:
    most = MAX_SECONDS * sound.samplerate
    if sound.frames <= most or sound.frames == _UNSTATED:
        wave = sound.read(min(sound.frames, most + 1), dtype="float32", always_2d=True)
        if len(wave) <= most:
            return wave
    raise InputError(f"{path} is over ten minutes long. Cut it into samples.")


def milliseconds(path: Path) -> float:
    with _opened(path) as sound:
        frames = len(_wave(path, sound)) if sound.frames == _UNSTATED else sound.frames
        return 1000 * frames / sound.samplerate


def read_sound(path: Path, rate: int) -> np.ndarray:
    """A file's mean channel at `rate` Hz."""
    from scipy.signal import resample_poly

    with _opened(path) as sound:
        wave, own = _wave(path, sound).mean(1), sound.samplerate
    if not len(wave) or not np.isfinite(wave).all():
        raise InputError(
            f"{path} holds no sound, or values that are NaN. Replace or remove the file."
        )
    return wave if own == rate else resample_poly(wave, rate, own)


@functools.cache
def _mel_filters(bands: int, rate: int, length: int) -> np.ndarray:
    edges = 700 * np.expm1(np.linspace(np.log1p(20 / 700), np.log1p(rate / 1400), bands + 2))
    frequencies = np.fft.rfftfreq(length, 1 / rate)
    return np.stack([np.interp(frequencies, edges[n : n + 3], [0, 1, 0]) for n in range(bands)], 1)


def mel_frames(wave: np.ndarray, rate: int, bands: int, steps: int, dt: float) -> np.ndarray:
    """`[steps, bands]` from the sound's onset, with 1 for the loudest and 0 for 60 dB below."""
    window = round(max(_WINDOW, dt) * rate / 1000)
    starts = np.round(np.arange(0, len(wave), dt * rate / 1000)).astype(int)
    frames = np.pad(wave - wave.mean(), (0, window + 1))[starts[:, None] + np.arange(window)]
    power = np.abs(np.fft.rfft(frames * np.hanning(window), 2 * window)) ** 2
    power = power @ _mel_filters(bands, rate, 2 * window)
    loudness = power.sum(1)
    onset = max(0, int((loudness >= loudness.max() * 10 ** (-_ONSET / 10)).argmax()) - 2)
    level = 10 * np.log10(power[onset : onset + steps] / (power.max() or 1) + 1e-12)
    return np.pad((1 + level / _RANGE).clip(0, 1), ((0, steps - len(level)), (0, 0))).astype(
        np.float32
    )


def mel_features(
    files: Sequence[Path], rate: int, bands: int, steps: int, dt: float, cache: Any
) -> Tensor:
    def frames(file: Path) -> np.ndarray:
        return mel_frames(read_sound(file, rate), rate, bands, steps, dt)

    return cached_rows(files, frames, ("mel", rate, bands, steps, dt), cache)


class FSDD(DataModule):
    """The Free Spoken Digit Dataset, as log-mel frames, `[steps, bands]`.

    It is read from `root/fsdd/recordings/DIGIT_SPEAKER_INDEX.wav`.

    Args:
        root: The folder that holds the public data sets.
        test_speaker: Test on all that this speaker says. Unless given, the test set is the official
            one, index 0 to 4.
        steps: The number of frames in a sample.
        dt: The time between frames in ms.
        bands: The number of mel bands, which are the inputs.
        cache: The folder for what is made from the files; `~/.cache/snnlab` unless given.
        **options: The arguments of `DataModule`, such as `batch_size`.
    """

    def __init__(
        self,
        root: str | Path = "data",
        test_speaker: str | None = None,
        steps: int = 80,
        dt: float = 10.0,
        bands: int = 40,
        cache: str | Path | None = None,
        **options: Any,
    ) -> None:
        super().__init__(root=root, **options)
        self.folder, self.test_speaker = self.root / "fsdd" / "recordings", test_speaker
        self.steps, self.dt = errors.whole("steps", steps), errors.number("dt", dt, above=0)
        self.bands, self.cache = errors.whole("bands", bands), cache
        self.classes = [str(digit) for digit in range(10)]

    def read(self) -> tuple[Samples, Samples]:
        files = sorted(self.folder.glob("[!.]*.[wW][aA][vV]"))
        if not files:
            raise InputError(
                f"There are no recordings in {self.folder}. Download the Free Spoken Digit Dataset "
                "yourself, and set data.root to the folder that holds fsdd/recordings."
            )
        names = [file.stem.lower().split("_") for file in files]
        for file, name in zip(files, names, strict=True):
            if len(name) != 3 or name[0] not in self.classes or not name[2].isdecimal():
                raise InputError(
                    f"{file} is not named DIGIT_SPEAKER_INDEX.wav. Rename or remove it."
                )
        if self.test_speaker is None:
            held = torch.tensor([int(name[2]) < 5 for name in names])
        else:
            speaker = errors.choice(
                "test_speaker", str(self.test_speaker).lower(), sorted({n[1] for n in names})
            )
            held = torch.tensor([name[1] == speaker for name in names])
        frames = mel_features(files, 8000, self.bands, self.steps, self.dt, self.cache)
        everything = Samples(frames, torch.tensor([int(name[0]) for name in names]))
        rows = everything.indices
        return everything._replace(rows=rows[~held]), everything._replace(rows=rows[held])
