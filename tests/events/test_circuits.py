import math

import numpy as np
import pytest
import torch

from snnlab import analysis, events, nn
from snnlab.events import Spikes, circuits, simulate, sources


def count(circuit):
    return len(circuit.run().of(circuit.outputs[0]))


@pytest.mark.parametrize("weight", [1, 0.5, 0.3, 0.25, 0.1, 1 / 3, 1 / 7])
def test_divider(weight):
    assert count(circuits.divider(weight)) == 60 // math.ceil(1 / weight)


def test_band_pass():
    assert all(count(circuits.band_pass(rate)) > 0.9 * rate for rate in (100, 200, 300))
    assert [count(circuits.band_pass(rate)) for rate in (40, 70, 90, 110, 130, 170, 240)] == [0] * 7


def test_coincidence():
    circuit = circuits.coincidence()
    assert {51, 601} <= set(circuit.run().of(1))
    noise = sources.poisson(0, 100, 100_000, seed=0)
    assert len(simulate(circuit.network, noise, 100_000).of(1)) < len(noise) / 5


def test_feedback():
    inhibited, plain, excited = (count(circuits.feedback(weight)) for weight in (-0.9, 0, 0.9))
    assert inhibited < 0.75 * plain < 0.4 * excited


def test_lateral_inhibition():
    def correlation(weight):
        _, rates = analysis.moving_rate(circuits.lateral_inhibition(weight, until=50_000).run(), 50)
        return np.corrcoef(rates[:, 2], rates[:, 3])[0, 1]

    assert correlation(-1) < -0.4
    assert abs(correlation(0)) < 0.1


def test_winner_take_all():
    winners = circuits.winner_take_all(until=20_000).run().among([3, 4, 5]).neurons
    assert set(winners) == {0, 1, 2}
    assert (
        5 < np.count_nonzero(np.diff(winners)) < len(winners) / 8
    )  # by chance it would be two thirds


def test_ring_keeps_its_pattern_for_a_thousand_laps_until_erased():
    circuit = circuits.ring(1000)
    out = circuit.run()
    wanted = 25 * np.arange(1000)[:, None] + circuit.stimulus.of(0)
    assert out.of(0)[:4000] == pytest.approx(wanted.ravel(), abs=1e-6, rel=0)
    assert out.among(range(5)).times.max() < 25_050


def test_recurrent_dies_out_or_sustains_itself_by_seed():
    assert {circuits.recurrent(seed, until=100).run().times.max() > 99 for seed in range(8)} == {
        False,
        True,
    }


def test_clocked_layers_converge_on_it():
    stimulus, misses = sources.poisson(np.arange(12), 80, 60, seed=1), []
    for dt in (0.5, 0.02, 0.001):
        torch.manual_seed(1)
        layers = [nn.DelayedLinear(12, 6, 5.0, dt), nn.LIF(8.0, dt, reset="zero", refractory=1.0)]
        layers += [nn.DelayedLinear(6, 3, 5.0, dt), nn.IF(reset="zero", dt=dt)]
        clocked = nn.Sequential(*layers).eval().requires_grad_(False)
        for synapses in clocked[::2]:
            synapses.weight.uniform_(-0.1, 0.6)
        (ours,) = Spikes.from_tensor(clocked(stimulus.to_tensor(12, round(80 / dt), dt)), dt)
        network, groups = events.from_layers(clocked)
        exact = simulate(network, stimulus, 80).among(groups[-1])
        misses.append(
            max(abs(ours.of(n) - t).min() for n, t in zip(exact.neurons, exact.times, strict=True))
        )
    assert len(ours) == len(exact) > 8
    assert misses[2] < 0.003 < misses[0]


def test_what_has_no_event_form_is_refused():
    with pytest.raises(ValueError, match='reset="zero"'):
        events.from_layers([nn.DelayedLinear(2, 2), nn.LIF()])
    with pytest.raises(ValueError, match="bias"):
        events.from_layers([nn.Linear(2, 2), nn.LIF(reset="zero")])
