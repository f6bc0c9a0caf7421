"""The latency hierarchy (Masquelier and Thorpe, 2007; Kheradpisheh and others, 2016)."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import functional

from snnlab import errors
from snnlab.analysis import dissimilarity, plot_dissimilarity, plot_weights
from snnlab.analysis.portrait import panels
from snnlab.errors import InputError
from snnlab.models.builder import check_image
from snnlab.models.linear_readout import LinearReadout
from snnlab.models.local import Batches, LocalModel
from snnlab.nn.filters import FilterBank
from snnlab.nn.first_spike_pool import earliest_only
from snnlab.plasticity import LatencyConv2d
from snnlab.plasticity.feature_layer import check_window

_DRAWN_PIXELS = 180  # across a picture of features
_COMPARED = 1000  # test samples, in the dissimilarity matrix


class LatencyHierarchy(LocalModel):
    """Filters, a latency code, `layers` whose cells fire once, pooling and a linear classifier.

    The image passes at each of `scales`. A filter's response `r` above `cutoff` fires at the time
    `1 / r`, and at each place only the earliest filter does. With `steps`, a map's spikes are put
    in order into that many equal bins. The features are the last layer's final potentials, each
    the highest over all scales and over one cell of a `grid` x `grid` division of the image.

    Args:
        layers: By name, each an `nn.FirstSpikePool` or the arguments of a `LatencyConv2d` without
            its `in_channels`. The last is a convolution. None leaves one out.
        grid: 1 is global pooling.
        local_contrast: Divide responses by their mean within this many pixels, after the cutoff.
        penalty, passes: Of the `LinearReadout`.
    """

    readout: LinearReadout

    def __init__(
        self,
        input_shape: Sequence[int],
        classes: int,
        filters: FilterBank,
        layers: Mapping[str, Any],
        *,
        scales: Sequence[float] = (1.0,),
        cutoff: float = 0.05,
        local_contrast: int = 0,
        steps: int | None = None,
        grid: int = 1,
        penalty: float = 3e-7,
        passes: int = 6,
    ) -> None:
        super().__init__()
        check_image(input_shape, "Choose an experiment for other input than images.")
        self.filters, self.cutoff = filters, errors.number("cutoff", cutoff, above=0)
        self.local_contrast = errors.whole("local_contrast", local_contrast, least=0)
        self.steps = None if steps is None else errors.whole("steps", steps)
        self.grid, self.sizes = errors.whole("grid", grid), _sizes(input_shape, scales)
        channels, self.layers = input_shape[0] * len(filters.templates()), torch.nn.ModuleDict()
        for name, layer in layers.items():
            try:
                if isinstance(layer, Mapping):
                    layer = LatencyConv2d(channels, **layer)
                    channels = len(layer.weight)
            except (InputError, TypeError) as error:
                raise InputError(f"layers.{name}: {error}") from error
            if layer is not None:
                self.layers[name] = layer
        if not self.layers or not isinstance(self._last, LatencyConv2d):
            raise InputError("The last of layers must be a convolution, whose potentials are read.")
        self.grid = min(self.grid, self._check_sizes(input_shape[0], scales))
        self.readout = LinearReadout(channels * self.grid**2, classes, penalty, passes)

    @property
    def _last(self) -> Any:
        return list(self.layers.values())[-1]

    def _check_sizes(self, colours: int, scales: Sequence[float]) -> int:
        """Refuse a window that fits no input. Returns the last layer's longest side."""
        longest = 1
        for scale, size in zip(scales, self.sizes, strict=True):
            name, times = "filters", torch.full((1, colours, *size), torch.inf)
            try:
                check_window("size", self.filters.kernels.shape[-1], size)
                times = times.repeat(1, len(self.filters.templates()), 1, 1)
                for key, layer in self.layers.items():
                    name = f"layers.{key}"
                    unfired = isinstance(layer, LatencyConv2d)  # which needs no kernel compiled
                    times = layer(times, fire=False) if unfired else layer(times)
            except InputError as error:
                where = f" at scale {scale:g} of scales" if scale != 1 else ""
                raise InputError(f"{name}{where}: {error}") from error
            longest = max(longest, *times.shape[-2:])
        return longest

    def encode(self, x: Tensor) -> list[Tensor]:
        """The first spike times at each scale, `[B, C, H, W]`."""
        maps = []
        for size in self.sizes:
            image = x.to(self.filters.kernels.dtype)
            if size != x.shape[-2:]:
                image = functional.interpolate(image, size, mode="bilinear", antialias=True)
            response = functional.threshold(self.filters(image), self.cutoff, 0)
            if self.local_contrast:
                response = response / _local_mean(response, self.local_contrast).clamp(min=1e-9)
            times = earliest_only(1 / response.unflatten(1, (x.shape[1], -1)).flatten(0, 1))
            times = times.reshape(response.shape)
            maps.append(times if self.steps is None else _binned(times, self.steps))
        return maps

    def _through(self, maps: list[Tensor], layer: Any) -> list[Tensor]:
        return layer(maps) if isinstance(layer, LatencyConv2d) else list(map(layer, maps))

    @torch.autocast("cpu", enabled=False)  # half precision would merge spike times
    def features(self, x: Tensor) -> Tensor:
        maps = self.encode(x)
        for layer in list(self.layers.values())[:-1]:
            maps = self._through(maps, layer)
        reached = self._last(maps, fire=False)
        pooled = [functional.adaptive_max_pool2d(potentials, self.grid) for potentials in reached]
        return torch.stack(pooled).amax(0).flatten(1)

    def learn(self, x: Tensor) -> dict[str, Tensor]:
        """All layers at once. The published way is one after the other, by `PretrainTask`."""
        maps, numbers = self.encode(x), {}
        for name, layer in self.layers.items():
            if isinstance(layer, LatencyConv2d):
                numbers[f"{name}_winners"] = layer.learn(maps).sum(1).mean()
            maps = maps if layer is self._last else self._through(maps, layer)
        return numbers

    def findings(self, batches: Batches) -> dict[str, float]:
        # Chosen at random, because the test set may be in the order of its classes.
        kept: list[tuple[Any, ...]] = []
        for x, labels in batches:
            kept += zip(torch.rand(len(x)).tolist(), map(Tensor.clone, x), labels, strict=True)
            kept = sorted(kept, key=lambda sample: sample[0])[:_COMPARED]
        x, labels = (torch.stack([sample[n] for sample in kept]) for n in (1, 2))
        matrix = torch.from_numpy(dissimilarity(torch.cat([*map(self.features, x.split(100))])))
        same = (labels[:, None] == labels).cpu()
        pairs = {"within": same.clone().fill_diagonal_(False), "between": ~same}
        return {
            f"test/dissimilarity_{name}_classes": float(matrix[chosen].mean())
            for name, chosen in pairs.items()
            if chosen.any()
        }

    def preferred_images(self, name: str) -> Tensor:
        """The features of one convolution, sent back through the layers and filters to the image."""
        names = list(self.layers)[: list(self.layers).index(name) + 1]
        image = torch.eye(len(self.get_submodule(f"layers.{name}").weight))[..., None, None]  # type: ignore[arg-type]
        image = image.to(self.filters.kernels)
        layer: Any
        for layer in (self.layers[name] for name in reversed(names)):
            if isinstance(layer, LatencyConv2d):
                image = functional.conv_transpose2d(image, layer.weight, stride=layer.stride)
            else:  # a pooled spike is drawn at one place of its window
                one = image.new_ones(image.shape[1], 1, 1, 1)
                image = functional.conv_transpose2d(
                    image, one, stride=layer.stride, groups=len(one)
                )
        templates = self.filters.templates()
        templates = templates.repeat(image.shape[1] // len(templates), 1, 1)
        image = functional.conv_transpose2d(image, templates[:, None])[:, 0]
        return image / image.abs().amax((1, 2), keepdim=True).clamp(min=1e-9)

    def figures(self, x: Tensor, labels: Tensor, classes: list[str]) -> dict[str, Figure]:
        names = [name for name, layer in self.layers.items() if isinstance(layer, LatencyConv2d)]
        features, axes = panels(len(names), size=(6.5, 5.5))
        for name, ax in zip(names, axes, strict=True):
            images = self.preferred_images(name)
            shown = images[: max(1, _DRAWN_PIXELS // images.shape[-1]) ** 2]
            plot_weights(shown, ax).set_title(f"{name}: {len(shown)} of {len(images)} features")
        matrix, (ax,) = panels(size=(6, 5))
        plot_dissimilarity(self.features(x), labels, classes, ax)
        return {"features": features, "dissimilarity": matrix}


def _sizes(shape: Sequence[int], scales: Sequence[float]) -> list[tuple[int, ...]]:
    if not isinstance(scales, Sequence) or not scales:
        raise InputError(f"scales must list at least one scale, such as [1.0], not {scales!r}.")
    sizes = []
    for scale in scales:
        sizes.append(tuple(round(errors.number("scales", scale, above=0) * n) for n in shape[-2:]))
        if not min(sizes[-1]):
            raise InputError(
                f"Scale {scale:g} of scales leaves no pixels of {shape[-2]} x {shape[-1]}. Leave it out."
            )
    return sizes


def _local_mean(maps: Tensor, radius: int) -> Tensor:
    """A box filter, as two products with banded matrices. Pooling is far slower for a wide box."""
    lines = (torch.arange(n, device=maps.device) for n in maps.shape[-2:])
    down, across = (((n[:, None] - n).abs() <= radius).to(maps) / (2 * radius + 1) for n in lines)
    return down @ maps @ across


def _binned(times: Tensor, steps: int) -> Tensor:
    """Times from 1 to `steps`, by rank. Equal times share a bin."""
    ordered = times.flatten(1).sort(1).values
    count = ordered.isfinite().sum(1, keepdim=True)
    # Bin b starts with the first rank r for which r * steps // count is b.
    ranks = (torch.arange(1, steps, device=times.device) * count + steps - 1) // steps
    edges = ordered.gather(1, (ranks - 1).clamp(min=0))
    bins = 1 + torch.searchsorted(edges, times.flatten(1).contiguous()).view(times.shape)
    return torch.where(times.isfinite(), bins.to(times), torch.inf)
