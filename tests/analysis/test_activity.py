import torch

from snnlab import analysis, nn


def test_rate_and_dead_fraction():
    network = nn.Sequential(nn.IF(dt=0.5))
    current = torch.tensor([0.0, 0.26, 0.0, 0.51]).expand(20, 3, 4)
    with analysis.Activity(network) as activity:
        network(current)
    network(current * 9)  # no longer counted
    layer = activity.layers()["0"]
    assert (layer.rate, layer.dead_fraction, layer.fault()) == (375, 0.5, None)


def test_raster_marks_each_spike_at_its_time():
    spikes = torch.zeros(5, 2, 4)
    spikes[1, 1, 3] = spikes[4, 1, 0] = spikes[2, 0, 0] = 1
    marks = analysis.plot_raster(spikes, dt=0.5, sample=1).lines[0].get_xydata()
    assert marks.tolist() == [[0.5, 3], [2, 0]]


def test_the_raster_of_one_neuron_has_a_whole_tick():
    ticks = analysis.plot_raster(torch.ones(5, 1, 1)).get_yticks()
    assert ticks[abs(ticks) <= 0.5].tolist() == [0]


def test_confusion_has_a_column_for_no_answer():
    ax = analysis.plot_confusion([0, 0, 1, 1], [0, 1, 1, -1], ["$a", "b$_$"])
    ax.figure.canvas.draw()
    assert ax.images[0].get_array().tolist() == [[1, 1, 0], [0, 1, 1]]
