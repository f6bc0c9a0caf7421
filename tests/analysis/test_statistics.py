import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from snnlab import analysis
from snnlab.events import Spikes, circuits, sources

POISSON = [sources.poisson([0, 1], [40, 100], 1000, seed=seed) for seed in range(300)]
REGULAR = sources.regular(0, 100, 1000) + sources.regular(1, 100, 1000, start=3)


def test_poisson_trains_agree_with_closed_forms():
    assert analysis.psth(POISSON, 250, duration=1000)[1] == pytest.approx([70] * 4, rel=0.03)
    assert analysis.moving_rate(POISSON, 400, duration=1000)[1] == pytest.approx(
        np.tile([40, 100], (13, 1)), rel=0.06
    )
    gaps = analysis.intervals(POISSON, 1)
    assert (gaps.mean(), gaps.std()) == pytest.approx((10, 10), rel=0.03)
    lags, pairs = analysis.cross_correlogram(POISSON, 0, 1, 100, 20)
    assert pairs == pytest.approx(300 * 0.04 * 0.1 * 20 * (1000 - abs(lags)), rel=0.05)
    assert analysis.joint_psth(POISSON, 0, 1, 250, duration=1000)[1] == pytest.approx(
        np.full((4, 4), 250), rel=0.07
    )
    _, joint, diagonal = analysis.joint_psth(POISSON, 1, 1, 250, normalise=True, duration=1000)
    assert joint == pytest.approx(np.eye(4), abs=0.2)
    assert diagonal == pytest.approx(1)


@pytest.mark.parametrize("form", ["events", "tensor"])
def test_regular_trains_in_either_form(form):
    spikes = REGULAR if form == "events" else REGULAR.to_tensor(steps=10_000, dt=0.1)
    edges, rates = analysis.psth(spikes, 5, 0, dt=0.1, duration=1000)
    assert (edges[-1], rates.tolist()) == (1000, [200, 0] * 100)
    assert analysis.intervals(spikes, dt=0.1) == pytest.approx([10] * 198)
    assert analysis.moving_rate(spikes, 100, dt=0.1, duration=1000)[1] == pytest.approx(100)
    for b, wanted in ((1, {-7: 99, 3: 100}), (0, {-10: 99, 10: 99})):
        lags, pairs = analysis.cross_correlogram(spikes, 0, b, 10, dt=0.1)
        assert dict(zip(lags[pairs > 0], pairs[pairs > 0], strict=True)) == wanted


@pytest.mark.parametrize(
    "spikes", [REGULAR, Spikes(), torch.rand(30, 2, 3).lt(0.3)], ids=["events", "empty", "tensor"]
)
def test_figures_draw_on_the_axes_given(spikes):
    plots = [
        getattr(analysis, f"plot_{name}")
        for name in ["raster", "psth", "rate", "rate_map", "intervals"]
    ]
    calls = [(plot, ()) for plot in plots] + [
        (analysis.plot_correlogram, (0, 1)),
        (analysis.plot_joint_psth, (0, 1)),
    ]
    for plot, pair in calls:
        ax = Figure().add_subplot()
        assert plot(spikes, *pair, ax) is ax
        assert ax.has_data()


def test_a_trace_is_drawn_up_to_its_peaks():
    line = analysis.plot_membrane(circuits.divider(0.3).run().traces[1]).lines[0]
    assert set(line.get_ydata().round(9)) == {0, 0.3, 0.6, 0.9, 1.2}


def test_the_last_spike_gets_a_whole_bin():
    edges, rates = analysis.psth(Spikes(0, [0.0, 5.0, 10.0]), width=5.0)
    assert (edges.tolist(), rates.tolist()) == ([0, 5, 10, 15], [200] * 3)
