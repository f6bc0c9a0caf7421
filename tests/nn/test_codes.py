import pytest
import torch

from snnlab import nn

VALUES = torch.tensor([[0.0, 0.2, 0.95, 0.5, 1.0, 0.7]])


@pytest.mark.parametrize(("encoder", "tolerance"), [(nn.Regular, 1e-3), (nn.Poisson, 0.04)])
def test_count_recovers_a_rate_with_a_floor(encoder, tolerance):
    rates = nn.Count()(encoder(8000, max_rate=300, min_rate=50)(VALUES)) / 8
    torch.testing.assert_close(
        (rates - 50) / 250, VALUES, rtol=0, atol=tolerance + 0.02 * (encoder is nn.Poisson)
    )


def test_first_spike_recovers_latency_and_phase():
    torch.testing.assert_close(((nn.FirstSpike()(nn.Latency(21)(VALUES)) - 1) / 20).relu(), VALUES)
    cycles = nn.Phase(42, period=21)(VALUES)
    assert torch.equal(cycles[:21], cycles[21:])
    torch.testing.assert_close(((nn.FirstSpike()(cycles[21:]) - 1) / 20).relu(), VALUES)


def test_rank_recovers_the_order():
    assert nn.Rank(0.5)(nn.RankOrder(5)(VALUES)).tolist() == [[0, 1 / 16, 1 / 2, 1 / 8, 1, 1 / 4]]


def test_count_recovers_a_burst():
    spikes = nn.Burst(20)(VALUES)
    assert nn.Count()(spikes).tolist() == [[0, 1, 5, 3, 5, 4]]
    assert spikes[:5, 0, 4].all()


def test_synchrony_is_in_the_timing_alone():
    spikes = nn.Synchrony(8000)(VALUES)
    assert (nn.Count()(spikes) == 2000).all()
    torch.testing.assert_close(spikes[::4].mean(0), VALUES, rtol=0, atol=0.04)


def test_population_vector_recovers_the_value():
    decoded = nn.PopulationVote(11, vector=True)(nn.Population(200, size=11)(VALUES))
    torch.testing.assert_close(decoded, VALUES, rtol=0, atol=0.015)
    assert nn.PopulationVote(2)(torch.tensor([[[1.0, 1, 0, 1]]])).tolist() == [[1, 0.5]]


@pytest.mark.parametrize("encoder", [nn.Regular, nn.Phase, nn.Burst, nn.Population])
def test_encoders_stream(encoder):
    first, state = encoder(5).stream(VALUES)
    assert torch.equal(torch.cat([first, encoder(5).stream(VALUES, state)[0]]), encoder(10)(VALUES))


@pytest.mark.parametrize("readout", [nn.FirstSpike, nn.Rank, nn.PopulationVote, nn.SoftmaxSum])
def test_readouts_stream_and_pass_gradients(readout):
    x = torch.rand(9, 2, 10).lt(0.2).float().requires_grad_()
    whole = readout()(x)
    torch.testing.assert_close(readout().stream(x[4:], readout().stream(x[:4])[1])[0], whole)
    assert torch.autograd.grad(whole[:, 0].sum(), x)[0].any()
