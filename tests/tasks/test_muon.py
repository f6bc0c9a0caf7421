import copy

import pytest
import torch

from snnlab.errors import InputError
from snnlab.tasks import Muon


def change(optimizer, weight, grads):
    """What the optimizer does to the weight, given these gradients in turn."""
    before = weight.detach().clone()
    for grad in grads:
        weight.grad = grad.clone()
        optimizer.step()
    return weight.detach() - before


@pytest.mark.parametrize("shape", [(40, 64), (64, 40), (32, 33, 3, 3)], ids=str)
def test_wide_weights_move_as_under_torchs_muon(shape):
    weight, grads = torch.nn.Parameter(torch.randn(shape)), torch.randn(4, *shape)
    matrix = torch.nn.Parameter(weight.detach().flatten(1).clone())
    theirs = torch.optim.Muon([matrix], 0.01, weight_decay=0.1, adjust_lr_fn="match_rms_adamw")
    wanted = change(theirs, matrix, grads.flatten(2))
    got = change(Muon([weight], 0.01, weight_decay=0.1), weight, grads).flatten(1)
    assert (got - wanted).norm() < 0.03 * wanted.norm()  # theirs is in bfloat16


@pytest.mark.parametrize("shape", [(), (64,), (10, 64), (64, 3, 3, 3)], ids=str)
def test_other_parameters_move_as_under_adamw(shape):
    ours, grads = torch.nn.Parameter(torch.randn(shape)), torch.randn(4, *shape)
    twin = copy.deepcopy(ours)
    torch.testing.assert_close(
        change(Muon([ours], 0.01, weight_decay=0.2, adam_factor=2), ours, grads),
        change(torch.optim.AdamW([twin], 0.02, weight_decay=0.1), twin, grads),
    )


@pytest.mark.parametrize("shape", [(40, 40), (5,)], ids=str)
def test_it_goes_on_from_its_state(shape):
    weight, grads = torch.nn.Parameter(torch.randn(shape)), torch.randn(4, *shape)
    change(first := Muon([weight]), weight, grads[:2])
    twin = copy.deepcopy(weight)
    (second := Muon([twin])).load_state_dict(copy.deepcopy(first.state_dict()))
    assert change(first, weight, grads[2:]).equal(change(second, twin, grads[2:]))


def test_a_silent_layer_stays_as_it_is():
    weight = torch.nn.Parameter(torch.randn(40, 40))
    assert not change(Muon([weight]), weight, torch.zeros(2, 40, 40)).any()


def test_a_bad_setting_is_refused():
    with pytest.raises(InputError, match="momentum"):
        Muon([torch.nn.Parameter(torch.ones(1))], momentum=1.0)
