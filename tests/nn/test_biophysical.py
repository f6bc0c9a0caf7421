import functools
import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from snnlab import nn


@pytest.mark.parametrize("preset", ["excitatory", "cortical_excitatory"])
def test_conductance_neuron_converges_on_scipy(preset):
    neuron = nn.ConductanceLIF(preset)
    fine = np.linspace(0, 100, 100_001)
    peak = (np.exp(-fine / 100) - np.exp(-fine / 10)).max()

    def slope(t, v):
        g_exc = neuron.ampa_share * math.exp(-t / neuron.tau_exc)
        g_exc += (1 - neuron.ampa_share) * (math.exp(-t / 100) - math.exp(-t / 10)) / peak
        g_inh = 5 * math.exp(-t / neuron.tau_inh)
        return (neuron.rest - v - 0.8 * g_exc * v + g_inh * (neuron.e_inh - v)) / neuron.tau

    exact = solve_ivp(slope, (0, 12), [neuron.rest], rtol=1e-11, atol=1e-11).y[0, -1]
    misses = []
    for dt in (1.0, 0.5, 0.125):
        pulse = torch.eye(round(12 / dt), 1, dtype=torch.float64)[..., None]
        _, state = nn.ConductanceLIF(preset, dt).stream(0.8 * pulse, None, 5 * pulse)
        misses.append(abs(state.potential.item() - exact))
    assert misses[0] < 0.02
    assert misses[2] < misses[0] / 20  # better than first order


def test_rate_converges_as_dt_shrinks():
    target, tau = -65 / 3, 100 / 3  # under a steady conductance of 2
    exact = 1000 / (5 + tau * math.log((target + 65) / (target + 52)))
    for dt, tolerance in ((1.0, 0.06), (0.1, 0.01)):
        spikes = nn.ConductanceLIF(dt=dt)(nn.Direct(round(4000 / dt), dt)(torch.tensor([[2.0]])))
        assert spikes.sum().item() / 4 == pytest.approx(exact, rel=tolerance)


def test_strong_inhibition_does_not_diverge():
    spikes, state = nn.ConductanceLIF().stream(torch.full((50, 1, 1), -1e6))
    assert not spikes.any()
    assert state.potential.item() == pytest.approx(-100, abs=1e-2)
    assert not nn.Izhikevich()(torch.full((50, 1, 1), -1e6)).any()


def test_the_threshold_adapts_in_training_only():
    layer, x = nn.ConductanceLIF(theta_plus=0.25, shape=2), torch.tensor([3.0, 0]).expand(200, 1, 2)
    count = layer(x).sum().item()
    assert count > 3
    assert layer.theta.tolist() == pytest.approx([0.25 * count, 0], rel=1e-4)
    before = layer.theta.clone()
    layer.eval()(x)
    assert torch.equal(layer.state_dict()["theta"], before)


def test_izhikevich_equals_its_equations():
    currents, v, u, wanted = [7.0 * (400 <= t < 1400) for t in range(2000)], -70.0, -14.0, []
    for t, current in enumerate(currents):
        v, u = v + 0.5 * (0.04 * v * v + 5 * v + 140 - u + current), u + 0.01 * (0.2 * v - u)
        if v > 35:
            v, u = -65, u + 8
            wanted.append(t)
    spikes = nn.Izhikevich()(0.5 * torch.tensor(currents, dtype=torch.float64).view(-1, 1, 1))
    assert len(wanted) > 5
    assert spikes.flatten().nonzero().flatten().tolist() == wanted


def test_lateral_inhibition_silences_the_weaker_neuron():
    x = torch.tensor([3.0, 1.5]).expand(600, 1, 2)
    free, inhibited = nn.ConductanceLIF()(x).sum(0)[0], nn.LateralInhibition()(x).sum(0)[0]
    assert free[1] > 10
    assert inhibited.tolist() == [free[0], 0]


def test_only_the_k_highest_fire():
    assert nn.KWinners(2)(torch.tensor([[[1.5, 3, 2, 0.5]]])).flatten().tolist() == [0, 1, 1, 0]


CONDUCTANCE = {
    "tau": 9.0,
    "rest": -60,
    "reset": -70,
    "threshold": -55,
    "refractory": 6.0,
    "dt": 0.2,
}
CONDUCTANCE |= {"e_exc": -9, "e_inh": -90, "tau_exc": 4.0, "tau_inh": 2.0, "ampa_share": 0.9}
CONDUCTANCE |= {"tau_nmda": (3.0, 30.0)}


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (functools.partial(nn.ConductanceLIF, "cortical_excitatory"), CONDUCTANCE),
        (
            nn.Izhikevich,
            {"preset": "fast", "dt": 0.2, "a": 0.1, "b": 0.3, "c": -50, "d": 2, "peak": 0},
        ),
        (nn.KWinners, {"k": 3, "tau": 2.0, "dt": 4.0, "threshold": 3.0}),
    ],
    ids=["conductance", "Izhikevich", "winners"],
)
def test_every_option_changes_the_spikes(make, options):
    x = (torch.randn(400, 4, 6) + 1) * torch.tensor([0.1, 0.5, 2, 4])[:, None]
    usual = make()(x)
    assert [name for name in options if torch.equal(make(**{name: options[name]})(x), usual)] == []
