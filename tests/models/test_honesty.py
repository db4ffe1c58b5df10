"""The backbone's shortcuts never hide what the user did to its layers."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize, prune

from qeegnet.models import EEGNetBackbone, QEEGNet, alterations


def by_hand(backbone, x):
    maps = x[:, None]
    for layer in backbone.children():
        maps = layer(maps)
    return maps[:, :, 0]


def takes_a_shortcut(backbone):
    return "Fused" in type(backbone.train()(torch.randn(2, 3, 64)).grad_fn).__name__


class Doubled(nn.Module):
    def forward(self, weight):
        return 2 * weight


CHANGES = {
    "replaced activation": lambda b: setattr(b, "spatial_activation", nn.ReLU()),
    "replaced norm": lambda b: setattr(b, "temporal_norm", nn.GroupNorm(2, 8)),
    "replaced convolution": lambda b: setattr(b, "spatial", nn.Conv2d(8, 16, (3, 1), groups=8)),
    "changed option": lambda b: setattr(b.separable_activation, "alpha", 3.0),
    "changed padding": lambda b: setattr(b.temporal, "padding_mode", "reflect"),
    "added bias": lambda b: setattr(b.temporal, "bias", nn.Parameter(torch.ones(8))),
    "patched forward": lambda b: setattr(b.spatial_pool, "forward", nn.MaxPool2d((1, 4)).forward),
    "parametrisation": lambda b: parametrize.register_parametrization(b.pointwise, "weight", Doubled()),
    "pruning": lambda b: prune.l1_unstructured(b.temporal, "weight", 0.5),
    "hook": lambda b: b.temporal.register_forward_hook(lambda layer, inputs, output: output.abs()),
    "pre-hook": lambda b: b.spatial.register_forward_pre_hook(lambda layer, inputs: inputs[0].abs()),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_layer_changes_the_output_as_it_reads(change):
    backbone, x = EEGNetBackbone(3, 64).eval(), torch.randn(4, 3, 64)
    with torch.no_grad():
        before = backbone(x)
        CHANGES[change](backbone)
        assert not torch.allclose(backbone(x), before, atol=1e-4)
        assert torch.equal(backbone(x), by_hand(backbone, x))
    assert not takes_a_shortcut(backbone)


def test_a_subclass_runs_its_own_methods():
    class Squared(EEGNetBackbone):
        def after_spatial(self, maps):
            return super().after_spatial(maps.square())

    network = QEEGNet(3, 64, 2, backbone=Squared, n_filters=4)
    plain, x = EEGNetBackbone(3, 64, n_filters=4), torch.randn(2, 3, 64)
    plain.load_state_dict(network.backbone.module.state_dict())
    plain.spatial.register_forward_hook(lambda layer, inputs, output: output.square())
    torch.testing.assert_close(network.backbone.eval()(x), plain.eval()(x))


def test_every_layer_is_seen_by_its_hooks_and_by_global_ones_and_the_shortcut_returns_after():
    backbone, seen = EEGNetBackbone(3, 64), []
    for register in [
        *(layer.register_full_backward_hook for layer in backbone.children()),
        nn.modules.module.register_module_forward_hook,
    ]:
        with register(lambda layer, *tensors: seen.append(layer)):
            backbone(torch.randn(2, 3, 64, requires_grad=True)).sum().backward()
    assert seen == [*backbone.children(), *backbone.children(), backbone]
    assert takes_a_shortcut(backbone) and takes_a_shortcut(copy.deepcopy(backbone))


def test_grad_cam_gets_a_layers_activations_and_their_gradient():
    network, x, kept = QEEGNet(3, 64, 2).eval().double(), torch.randn(1, 3, 64).double(), []
    layer, nudge = network.backbone.temporal, 1e-6 * torch.randn(1, 8, 3, 65).double()
    with layer.register_forward_hook(lambda layer, inputs, output: kept.append(output)):
        score = network(x)[0, 1]
    (gradient,) = torch.autograd.grad(score, kept)
    with layer.register_forward_hook(lambda layer, inputs, output: output + nudge):
        torch.testing.assert_close(network(x)[0, 1] - score, (gradient * nudge).sum(), rtol=1e-3, atol=0)
    with torch.no_grad():
        torch.testing.assert_close(network(x)[0, 1], score)


def test_dropout_can_be_switched_on_alone():
    backbone, x = EEGNetBackbone(3, 64).eval(), torch.randn(2, 3, 64)
    backbone.spatial_dropout.train()
    with torch.no_grad():
        assert not torch.equal(backbone(x), backbone(x))


def test_if_torch_hid_its_hooks_every_layer_would_count_as_hooked(monkeypatch):
    monkeypatch.setattr(alterations, "_HOOKS", ("_renamed",))
    assert not takes_a_shortcut(EEGNetBackbone(3, 64))


def test_if_torch_hid_its_transforms_plain_torch_would_serve(monkeypatch):
    network, x = QEEGNet(3, 64, 2, dropout=0), torch.randn(2, 3, 64)
    expected = network(x)
    monkeypatch.delattr(torch._C, "_are_functorch_transforms_active")
    assert not takes_a_shortcut(network.backbone)
    torch.testing.assert_close(network(x), expected)
