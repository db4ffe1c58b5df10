import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from qeegnet import InputError
from qeegnet.models import QEEGNet
from qeegnet.models.heads import PROJECTIONS


def reach(network):
    """How much each input sample moves the output, (chans, times)."""
    x = torch.randn(4, *network.input_shape, requires_grad=True)
    network.eval()(x).square().sum().backward()
    return x.grad.abs().sum(0)


@pytest.mark.parametrize("projection", sorted(set(PROJECTIONS) - {"truncate"}))
def test_every_channel_and_stretch_reaches_the_output(projection):
    assert (reach(QEEGNet(22, 438, 4, projection=projection)) > 0).all()


def test_truncation_sees_only_the_start_of_a_trial_as_the_authors_code_does():
    seen = reach(QEEGNet(3, 438, 4, projection="truncate")).sum(0) > 0
    assert seen[:128].all() and not seen[200:].any()
    with pytest.raises(InputError, match="takes 4 values from each feature map, and these trials give 2"):
        QEEGNet(3, 64, 2, projection="truncate")


def test_the_default_head_shares_one_projection_and_one_circuit():
    shapes = {
        name: tuple(value.shape) for name, value in QEEGNet(22, 438, 3).head.named_parameters() if "weight" in name
    }
    assert shapes == {"projection.weight": (4, 13), "circuit.weight": (2, 4), "classifier.weight": (3, 64)}


def test_an_input_of_another_shape_is_refused():
    with pytest.raises(ValueError, match=r"ending in \(3, 64\)"):
        QEEGNet(3, 64, 2)(torch.randn(2, 64, 3))


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        if not function.is_view and function.namespace == "aten":
            self.calls.append((function.__name__, result))
        return result


def test_a_step_on_another_device_reads_no_value_and_does_not_loop_over_samples():
    counts = []
    for batch in (2, 64):
        network = QEEGNet(22, 438, 4).to("meta")
        with Recorder() as recorder:
            network(torch.empty(batch, 22, 438, device="meta")).sum().backward()
        counts.append(len(recorder.calls))
    assert counts[0] == counts[1] < 350


def test_the_circuit_stays_in_float32_under_mixed_precision():
    network, seen = QEEGNet(3, 128, 2), []
    network.head.circuit.register_forward_hook(lambda layer, inputs, output: seen.extend([inputs[0], output]))
    with torch.autocast("cpu", torch.bfloat16):
        network(torch.randn(4, 3, 128)).sum().backward()
    assert [tensor.dtype for tensor in seen] == [torch.bfloat16, torch.float32]
    torch.testing.assert_close(seen[1], network.head.circuit(seen[0].float()), atol=1e-5, rtol=0)


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_it_compiles_as_one_graph(backend):
    network, x = QEEGNet(3, 128, 2, dropout=0), torch.randn(4, 3, 128)
    results = []
    for run in (torch.compile(network, fullgraph=True, backend=backend), network):
        out = run(x)
        results.append((out, torch.autograd.grad(out.sum(), list(network.parameters()))))
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-3)
