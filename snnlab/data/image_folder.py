"""A user's own images."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps
from torch import Tensor

from snnlab import errors
from snnlab.data.cache import cached_rows
from snnlab.data.folders import Folder
from snnlab.data.module import Samples
from snnlab.errors import InputError

MAX_PIXELS, _USUAL_SIDE = 150_000_000, 64
_ORIENTATION = 274  # the EXIF tag; from 5 up, the image lies on its side


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    too_large = f"{path} has over {MAX_PIXELS // 10**6} million pixels. Scale it down."
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as image:
            if image.width * image.height > MAX_PIXELS:
                raise InputError(too_large)
            yield image
    except Image.DecompressionBombError as error:
        raise InputError(too_large) from error
    except InputError:
        raise
    except Exception as error:  # the decoders raise whatever their input provokes
        raise InputError(f"{path} is damaged, or not an image. Replace or remove it.") from error


def _pixels(path: Path, height: int, width: int) -> np.ndarray:
    """`[3, height, width]` in 8 bits, upright, with white behind what is transparent."""
    with _opened(path) as stored:
        image = ImageOps.exif_transpose(stored)
        if image.mode.startswith(("I", "F")):  # Pillow would clip these at 255, not scale them
            values = np.asarray(image, float) * (255 if image.mode == "F" else 1 / 257)
            image = Image.fromarray(np.nan_to_num(values).round().clip(0, 255).astype(np.uint8))
        if image.has_transparency_data:
            image = Image.alpha_composite(
                Image.new("RGBA", image.size, "white"), image.convert("RGBA")
            )
        image = image.convert("RGB").resize((width, height), Image.Resampling.BILINEAR)
        return np.asarray(image).transpose(2, 0, 1)


class ImageFolder(Folder):
    """Images, stretched to one `size`, as values from 0 to 1. See `Folder` for the layout.

    `size` is a side or `[height, width]`. Unless given it is the training images' median, brought
    down to 64 at most. There is one channel if every training image is grey, and otherwise three.
    """

    suffixes = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm")

    def __init__(
        self, path: str | Path, size: int | Sequence[int] | None = None, **options: Any
    ) -> None:
        super().__init__(path, **options)
        self.sides = None
        if size is not None:
            sides = size if isinstance(size, Sequence) else (size, size)
            errors.pair("size", sides)
            self.sides = [errors.whole("size", side) for side in sides]

    def choose_settings(self, files: Sequence[Path]) -> dict[str, Any]:
        if self.sides:
            return {"size": self.sides}
        sizes = []
        for file in files[:: max(1, len(files) // 500)]:
            with _opened(file) as image:
                sizes.append(
                    image.size if image.getexif().get(_ORIENTATION, 1) >= 5 else image.size[::-1]
                )
        usual = np.median(sizes, 0)
        return {
            "size": [
                max(1, round(side * min(1, _USUAL_SIDE / usual.max()))) for side in usual.tolist()
            ]
        }

    def load(self, files: Sequence[Path]) -> Tensor:
        size = self.fitted["size"]
        return cached_rows(files, lambda file: _pixels(file, *size), ("images", *size), self.cache)

    def fit_preprocessing(self, train: Samples) -> None:
        blocks = (train.inputs[rows] for rows in train.indices.split(256))
        self.fitted["grey"] = all(bool((block == block[:, :1]).all()) for block in blocks)

    def preprocess(self, inputs: Tensor) -> Tensor:
        values = inputs.float()
        return (values.mean(1, keepdim=True) if self.fitted["grey"] else values).div_(255)
