from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from snnlab.kernels import linear
from snnlab.kernels.cpu import sparse


@given(
    rows=st.sampled_from([3, 256, 333, 5000]),
    inputs=st.sampled_from([1, 63, 64, 130]),
    outputs=st.sampled_from([1, 10, 64, 150]),
    density=st.sampled_from([0.0, 0.02, 0.2, 0.9]),
    graded=st.booleans(),
    biased=st.booleans(),
    onednn=st.booleans(),
)
def test_equals_torch(rows, inputs, outputs, density, graded, biased, onednn):
    x = torch.rand(rows, 1, inputs).lt(density) * (torch.randn(rows, 1, inputs) if graded else 1.0)
    weight = torch.randn(outputs, inputs)
    bias = torch.randn(outputs)
    grad = torch.randn(rows, 1, outputs)
    leaves = [leaf.requires_grad_() for leaf in (x, weight, bias)[: 2 + biased]]

    def run(function):
        out = function(x, weight, bias if biased else None)
        return out, torch.autograd.grad(out, leaves, grad)

    with mock.patch.object(
        linear, "_ONEDNN_IS_FASTER", onednn and torch.backends.mkldnn.is_available()
    ):
        ours = run(linear.linear)
    torch.testing.assert_close(ours, run(torch.nn.functional.linear), rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(("density", "calls"), [(0.05, 1), (0.6, 0)])
def test_density_picks_the_product(density, calls):
    with mock.patch.object(sparse, "product", wraps=sparse.product) as product:
        linear.linear(torch.rand(512, 100).lt_(density), torch.randn(20, 100), None)
    assert product.call_count == calls


def test_a_nan_input_is_not_taken_for_silence():
    x = torch.zeros(300, 20)
    x[7, 3] = torch.nan
    assert linear.linear(x, torch.randn(5, 20), None).isnan().any(1).nonzero().tolist() == [[7]]
