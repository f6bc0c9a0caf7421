"""Learning with a teacher (Brader, Senn and Fusi, 2007; Beyeler, Dutt and Krichmar, 2013)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import functional

from snnlab import errors
from snnlab.analysis import plot_weights
from snnlab.analysis.portrait import panels
from snnlab.models.builder import check_image
from snnlab.models.local import Batches, LocalModel
from snnlab.nn.filters import FilterBank
from snnlab.plasticity import ClassPools
from snnlab.plasticity.feature_layer import check_window

_POOLS_DRAWN = 20


class OrientationMaps(torch.nn.Module):
    """Beyeler's front end, as rates: from images `[B, C, H, W]` to maps of values from 0 to 1.

    At each place, each of `filters` loses `competition` times the mean of all. Pooling cells take
    the mean of `pool` x `pool` of those, every `stride` pixels. Then an image's cells are scaled to
    the mean `activity`, so that a thin figure drives the pools as hard as a bold one.
    """

    def __init__(
        self,
        filters: FilterBank,
        competition: float = 1.0,
        pool: int = 3,
        stride: int = 2,
        activity: float = 0.1,
    ) -> None:
        super().__init__()
        self.filters, self.competition = filters, errors.number("competition", competition, least=0)
        self.pool, self.stride = errors.whole("pool", pool), errors.whole("stride", stride)
        self.activity = errors.number("activity", activity, above=0, most=1)

    def forward(self, images: Tensor) -> Tensor:
        check_image(images.shape[1:], "Use experiment=sdsp_teacher_brader.")
        check_window("The filters' size", self.filters.kernels.shape[-1], images.shape)
        check_window("pool", self.pool, images.shape)
        maps = self.filters(images)
        maps = functional.threshold(maps - self.competition * maps.mean(1, keepdim=True), 1e-4, 0)
        maps = functional.avg_pool2d(maps, self.pool, self.stride)
        mean = maps.mean((1, 2, 3), keepdim=True)
        return (maps * (self.activity / mean.clamp(min=1e-9))).clamp(max=1)


class PoolClassifier(LocalModel):
    """`plasticity.ClassPools`, which takes the other options, behind an optional `front` end.

    `drive` is a synapse's strength times the number of inputs, so that it suits any size. An
    undecided race is no answer.
    """

    training_times: Tensor  # how many training samples were decided in each step, with no teacher
    drawn_samples = 2000  # because few of them are errors

    def __init__(
        self,
        input_shape: Sequence[int],
        classes: int,
        front: torch.nn.Module | None = None,
        drive: float = 30.0,
        **options: Any,
    ) -> None:
        super().__init__()
        self.front = torch.nn.Identity() if front is None else front
        self.seen_shape = tuple(self.front(torch.zeros(1, *input_shape)).shape[1:])
        inputs = math.prod(self.seen_shape)
        strength = errors.number("drive", drive, above=0) / inputs
        self.layer = ClassPools(inputs, classes, strength=strength, **options)
        self.register_buffer("training_times", torch.zeros(self.layer.steps + 1, dtype=torch.long))

    def forward(self, x: Tensor) -> Tensor:
        counts, times = self.layer(self.front(x))
        return torch.where(times.isfinite()[:, None], counts, -torch.inf)

    def teach(self, x: Tensor, labels: Tensor) -> dict[str, Tensor]:
        layer, before = self.layer, self.layer.weight.clone()
        counts = layer(self.front(x), labels).counts
        rates = counts * (1000 / (layer.steps * layer.dt * layer.per_class))
        taught = rates.gather(1, labels[:, None]).mean()
        return {
            "taught_rate_hz": taught,
            "other_rate_hz": (rates.sum(1).mean() - taught) / max(1, layer.classes - 1),
            "strong_share": layer.weight.mean(),
            "changed_share": (layer.weight != before).float().mean(),
            "silent_samples": (~counts.any(1)).sum(),
        }

    def fault(self, numbers: dict[str, float]) -> str | None:
        needed = 1000 * self.layer.rule.down_calcium[1] / self.layer.rule.tau_calcium
        if numbers["taught_rate_hz"] < needed:
            return (
                "the taught pool fires too slowly for its synapses to grow. Raise "
                "model.teacher_weight or model.drive."
            )
        return None

    def _races(self, batches: Batches) -> tuple[Tensor, Tensor]:
        """For the races that were decided: their times, and whether they were won by the right pool."""
        times, right = [], []
        for x, labels in batches:
            race = self.layer(self.front(x))
            decided = race.times.isfinite()
            times.append(race.times[decided].cpu().double())
            right.append((race.counts.argmax(1) == labels)[decided].cpu())
        return torch.cat(times), torch.cat(right)

    def _steps(self, times: Tensor) -> Tensor:
        return (times / self.layer.dt).round().long()

    def label(self, batches: Batches) -> None:
        """The pools have their classes. This keeps the reaction times, to compare test samples with."""
        if self.layer.bound:
            steps = self._steps(self._races(batches)[0])
            self.training_times.copy_(steps.bincount(minlength=len(self.training_times)))

    def findings(self, batches: Batches) -> dict[str, float]:
        if not self.layer.bound:
            return {}
        from scipy import stats  # which takes a second to load

        (times, right), found = self._races(batches), {}
        for name, own in (("right", times[right]), ("wrong", times[~right])):
            if len(own):
                found[f"reaction/{name}_mean_ms"] = float(own.mean())
                found[f"reaction/{name}_median_ms"] = float(own.quantile(0.5))
        if right.any() and not right.all():
            fast = times[~right] < found["reaction/right_median_ms"]
            found["reaction/fast_share_of_errors"] = float(fast.double().mean())
        steps, trained = self._steps(times), torch.repeat_interleave(self.training_times.cpu())
        pairs = {"right_against_wrong": (steps[right], steps[~right])}
        for name, (one, other) in (pairs | {"training_against_test": (trained, steps)}).items():
            if min(len(one), len(other)) > 1:
                test = stats.ks_2samp(one.numpy(), other.numpy(), method="asymp")
                found[f"reaction/{name}_ks"] = float(test.statistic)
                found[f"reaction/{name}_p"] = float(test.pvalue)
        return found

    def figures(self, x: Tensor, labels: Tensor, classes: list[str]) -> dict[str, Figure]:
        layer, shape = self.layer, self.seen_shape
        pools = layer.weight.unflatten(0, (layer.classes, -1)).mean(1)[:_POOLS_DRAWN]
        figure, (ax,) = panels(size=(9, 4.5))
        if len(shape) == 3:  # a column for each class, and a row for each map
            pools = functional.pad(pools.view(-1, *shape), (0, 1, 0, 1), value=torch.nan)
            drawn = ax.imshow(
                pools.permute(1, 2, 0, 3).flatten(2).flatten(0, 1).cpu(), cmap="magma"
            )
            middles = [(n + 0.5) * (shape[2] + 1) - 1 for n in range(len(pools))]
            ax.set_xticks(middles, classes[: len(pools)], parse_math=False)
            ax.set_yticks([])
            figure.colorbar(drawn, ax=ax, shrink=0.6)
        else:
            plot_weights(pools, ax).set_ylabel("Pool")
        ax.set_title("Share of strong synapses in each pool")
        figures = {"pools": figure}
        if layer.bound:
            figures["reaction_times"], (ax,) = panels(size=(6, 4))
            times, right = self._races([(x[labels >= 0], labels[labels >= 0])])
            for name, own in (("Right", times[right]), ("Wrong", times[~right])):
                if len(own):
                    ax.ecdf(own.numpy(), label=f"{name}, {len(own)} samples")
                    ax.legend(loc="lower right")
            ax.set(xlabel="Reaction time (ms)", ylabel="Share decided")
        return figures
