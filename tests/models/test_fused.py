import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from qeegnet import plain_torch
from qeegnet.models import EEGNetBackbone, QEEGNet
from qeegnet.models.eegnet.layers import EEGNetLayers


def step(backbone, x, direction):
    maps = backbone(x)
    grads = torch.autograd.grad(maps, list(backbone.parameters()), direction)
    with torch.no_grad():
        return maps, grads, list(backbone.buffers()), backbone.eval()(x)


@given(
    batch=st.integers(1, 5),
    n_chans=st.integers(1, 19),
    n_times=st.integers(28, 140),
    sizes=st.fixed_dictionaries(
        {"n_filters": st.integers(1, 11), "depth": st.integers(1, 3), "kernel_length": st.integers(1, 90)}
    ),
)
def test_the_kernels_equal_their_plain_twin(batch, n_chans, n_times, sizes):
    fused = EEGNetBackbone(n_chans, n_times, dropout=0, **sizes).double()
    for parameter in fused.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    x = torch.randn(n_times, batch, 2 * n_chans, dtype=torch.float64).permute(1, 2, 0)[:, ::2] + 2  # not contiguous
    direction = torch.randn(*fused.output_shape, batch, dtype=torch.float64).permute(2, 0, 1)
    with plain_torch():
        expected = step(copy.deepcopy(fused), x, direction)
    layered = copy.deepcopy(fused)
    layered.__class__ = EEGNetLayers
    torch.testing.assert_close(step(layered, x, direction), expected, atol=1e-9, rtol=1e-9)
    found = step(fused, x, direction)
    assert "Fused" in found[0].grad_fn.name() and "Fused" not in expected[0].grad_fn.name()
    torch.testing.assert_close(found, expected, atol=1e-9, rtol=1e-9)


def test_dropout_equals_the_twin_given_the_same_masks(monkeypatch):
    backbone = EEGNetBackbone(3, 130).double()
    x, direction = torch.randn(4, 3, 130).double(), torch.randn(4, *backbone.output_shape).double()
    maps = backbone(x)
    state = maps.grad_fn.state
    masks = [torch.from_numpy(stage[2] * stage[3]).transpose(1, 2)[:, :, None] for stage in (state.second, state.third)]
    monkeypatch.setattr(torch.nn.functional, "dropout", lambda values, *_: values * masks.pop(0))
    with plain_torch():
        expected = backbone(x)
    results = [(out, torch.autograd.grad(out, list(backbone.parameters()), direction)) for out in (maps, expected)]
    torch.testing.assert_close(*results)


def test_dropout_has_its_rate_is_independent_and_follows_the_seed():
    backbone, x = EEGNetBackbone(1, 3200, dropout=0.3), torch.randn(64, 1, 3200)
    first, second = ((backbone(x) == 0).float().flatten() for _ in range(2))
    assert first.mean() == pytest.approx(0.3, abs=0.005)
    assert (torch.corrcoef(torch.stack([first, second, first.roll(1), first.roll(100)]))[0, 1:].abs() < 0.015).all()
    draws = []
    for _ in range(2):
        torch.manual_seed(1)
        draws.append(backbone(x))
    assert torch.equal(*draws)


def test_threads_change_no_bit():
    network, x, before = QEEGNet(22, 438, 2, n_qubits=9, dropout=0), torch.randn(32, 22, 438), torch.get_num_threads()
    results = []
    for n_threads in (1, 3):
        torch.set_num_threads(n_threads)
        out = network.backbone(x).sum(2) ** 2
        out = network.head.circuit(out[..., None].expand(-1, -1, 9).flatten(0, 1))
        leaves = [*network.backbone.parameters(), network.head.circuit.weight]
        results.append((out, torch.autograd.grad(out, leaves, torch.ones_like(out))))
    torch.set_num_threads(before)
    torch.testing.assert_close(*results, atol=0, rtol=0)


def test_nan_is_passed_on_not_hidden():
    network, x = QEEGNet(3, 64, 2).eval(), torch.randn(2, 3, 64)
    x[1, 2, 30] = torch.nan
    with torch.no_grad():
        assert network(x).isnan().all(1).tolist() == [False, True]


def test_gradients_reach_the_input_and_weights_with_frozen_statistics():
    network, x = QEEGNet(3, 64, 2).eval(), torch.randn(2, 3, 64, requires_grad=True)
    network(x).sum().backward()
    assert x.grad.abs().sum() > 0 and network.backbone.temporal_norm.bias.grad.abs().sum() > 0
