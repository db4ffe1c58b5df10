import warnings
from contextlib import nullcontext

import pytest
import torch

from qeegnet import InputError, plain_torch
from qeegnet.models import EEGNet


def twins(n_chans, n_times, kernel_length=64):
    """Ours and braindecode's, with the same weights, some of them beyond the max-norm."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from braindecode.models import EEGNet as Reference

        theirs = Reference(n_chans=n_chans, n_times=n_times, n_outputs=3, drop_prob=0, kernel_length=kernel_length)
    ours = EEGNet(n_chans, n_times, 3, dropout=0, kernel_length=kernel_length)
    for mine, other in zip(ours.parameters(), theirs.parameters(), strict=True):
        other.data += 0.2 * torch.randn_like(other)
        mine.data.copy_(other.reshape(mine.shape))
    for mine, other in zip(ours.buffers(), theirs.buffers(), strict=True):
        mine.copy_(other)
    return ours, theirs.double().train()


@pytest.mark.parametrize("path", [nullcontext, plain_torch])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 2e-4)])
@pytest.mark.parametrize("offset", [0, 1e4])
@pytest.mark.parametrize("shape", [(22, 150, 64), (3, 27, 64), (5, 101, 33)])
def test_it_equals_braindecode_in_outputs_gradients_and_running_statistics(path, dtype, tolerance, offset, shape):
    ours, theirs = twins(*shape)
    ours.to(dtype)
    x = (10 * torch.randn(6, *shape[:2]) + offset * (1 + 0.1 * torch.randn(shape[0], 1))).to(dtype)

    def assert_near(mine, other, size=None):
        size = size or other.abs().max()
        torch.testing.assert_close(
            mine.double().flatten(), other.double().flatten(), rtol=0, atol=tolerance * size.item()
        )

    with path():
        trained = ours(x), theirs(x.double())
        for logits in trained:
            torch.nn.functional.cross_entropy(logits, torch.arange(6) % 3).backward()
        with torch.no_grad():
            assert_near(ours.eval()(x), theirs.eval()(x.double()))
    assert_near(*trained)
    largest = max(parameter.grad.abs().max() for parameter in theirs.parameters())
    for mine, other in zip(ours.parameters(), theirs.parameters(), strict=True):
        assert_near(mine.grad, other.grad, other.grad.abs().max() + 1e-2 * largest)
    for mine, other in zip(ours.buffers(), theirs.buffers(), strict=True):
        assert_near(mine, other)


def test_spatial_filters_and_classifier_are_held_to_their_norms():
    network = EEGNet(4, 64, 2)
    for parameter in network.parameters():
        parameter.data *= 100
    network.constrain()
    torch.testing.assert_close(network.backbone.spatial_filters().norm(dim=1), torch.ones(16))
    torch.testing.assert_close(network.head.classifier.weight.norm(dim=1), torch.full((2,), 0.25))


def test_the_shortest_trial_is_named():
    assert EEGNet(2, 27, 2)(torch.randn(2, 2, 27)).shape == (2, 2)
    with pytest.raises(InputError, match="26 samples are too short for EEGNet, which needs 27"):
        EEGNet(2, 26, 2)
