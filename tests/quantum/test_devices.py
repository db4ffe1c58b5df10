import re
import sys
from collections import Counter
from unittest.mock import Mock

import pandas as pd
import pennylane as qml
import pytest
import torch

from qeegnet import InputError
from qeegnet.quantum import QuantumLayer, devices, remote
from tests.recordings import TINY


def twins(*variants, **shared):
    layers = [QuantumLayer(**shared, **variant) for variant in ({}, *variants)]
    for layer in layers:
        layer.load_state_dict(layers[0].state_dict())
    return layers


def run(layer, inputs):
    outputs = layer(inputs.requires_grad_())
    return outputs, *torch.autograd.grad(
        (outputs * torch.linspace(1, 2, outputs.shape[1])).sum(), [inputs, layer.weight]
    )


@pytest.mark.parametrize("circuit", [{}, {"encoding": "zz", "readout": "parity"}, {"encoding": "amplitude"}])
@pytest.mark.parametrize(
    ("backend", "gradient"),
    [
        ("default.qubit", "adjoint"),
        ("default.qubit", "parameter_shift"),
        ("lightning.qubit", "auto"),
        ("default.mixed", "backprop"),
        ("auto", "backprop"),
        ("auto", "parameter_shift"),
        ("torch", "parameter_shift"),
    ],
)
def test_every_exact_method_gives_the_same_gradients(backend, gradient, circuit):
    ours, other = twins({"backend": backend, "gradient": gradient}, n_qubits=2, **circuit)
    inputs = torch.randn(2, ours.n_inputs)
    torch.testing.assert_close(run(other, inputs), run(ours, inputs), atol=1e-4, rtol=1e-4)


def test_spsa_is_right_on_average():
    ours, spsa = twins({"backend": "default.qubit", "gradient": "spsa"}, n_qubits=2, n_layers=1)
    inputs = torch.randn(1, 2)
    draws = torch.stack([run(spsa, inputs)[2] for _ in range(150)])
    assert draws.std(0).min() > 0.1
    assert ((draws.mean(0) - run(ours, inputs)[2]).abs() < 4 * draws.std(0) / 150**0.5).all()


@pytest.mark.parametrize("backend", ["auto", "torch", "default.qubit"])
def test_the_error_from_shots_shrinks_as_their_square_root_and_follows_the_seed(backend):
    exact, *measuring = twins(*({"backend": backend, "shots": shots} for shots in (16, 256, 4096)))
    inputs = torch.randn(100, 4)
    with torch.no_grad():
        for layer in measuring:
            expected = (1 - exact(inputs) ** 2).mean() / layer.settings.shots
            assert (layer(inputs) - exact(inputs)).square().mean() / expected == pytest.approx(1, abs=0.25)
        draws = [(torch.manual_seed(seed), measuring[0](inputs))[1] for seed in (1, 1, 2)]
    assert torch.equal(*draws[:2]) and not torch.equal(*draws[1:])


def test_noise_matches_a_circuit_written_for_default_mixed():
    layer, x = QuantumLayer(2, 1, depolarising=0.05, damping=0.1, readout_error=0.03).double(), torch.randn(2).double()

    @qml.qnode(qml.device("default.mixed", wires=2))
    def circuit():
        for gate, *arguments in [
            (qml.RY, x[0], 0),
            (qml.RY, x[1], 1),
            (qml.CNOT, [0, 1]),
            (qml.CNOT, [1, 0]),
            *((qml.RY, w, i) for i, w in enumerate(layer.weight[0])),
        ]:
            for wire in gate(*arguments).wires:
                qml.DepolarizingChannel(0.05, wire)
                qml.AmplitudeDamping(0.1, wire)
        for wire in range(2):
            qml.BitFlip(0.03, wire)
        return qml.expval(qml.Z(0)), qml.expval(qml.Z(1))

    torch.testing.assert_close(layer(x), torch.stack(circuit()))


@pytest.mark.parametrize(
    "circuit",
    [
        {"encoding": "pauli", "map_repeats": 1, "readout": "parity"},
        {"encoding": "amplitude", "readout": "probabilities"},
    ],
)
def test_our_noise_has_the_values_and_gradients_of_default_mixed(circuit):
    ours, mixed = twins(
        {"backend": "default.mixed"}, n_qubits=3, depolarising=0.01, damping=0.02, readout_error=0.03, **circuit
    )
    inputs = torch.randn(3, ours.n_inputs)
    torch.testing.assert_close(run(ours, inputs), run(mixed, inputs), atol=1e-5, rtol=1e-4)


def test_noise_can_be_left_to_evaluation():
    exact, noisy = twins({"readout_error": 0.25, "ideal_training": True})
    inputs = torch.randn(3, 4)
    torch.testing.assert_close([noisy(inputs), noisy.eval()(inputs)], [exact(inputs), exact(inputs) / 2])


@torch.no_grad()
def test_an_ibm_device_runs_on_aer_with_a_fake_ones_noise():
    exact, fake = twins({"backend": "ibm:fake_manila", "shots": 4000}, n_qubits=3, n_layers=3)
    inputs = torch.randn(12, 3)
    ideal, measured = exact(inputs).flatten(), fake(inputs).flatten()
    assert (
        0.5 < ideal @ measured / (ideal @ ideal) < 0.96 and torch.corrcoef(torch.stack([ideal, measured]))[0, 1] > 0.9
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "ibm:fake_manila"}, "shots=1024"),
        ({"backend": "ibm:fake_manilla", "shots": 1}, 'Did you mean "fake_manila"'),
        ({"backend": "ibm:fake_manila", "shots": 1, "n_qubits": 6}, "has 5 qubits"),
        ({"backend": "lightning.qubit", "damping": 0.1}, "cannot add gate noise"),
        ({"backend": "lightning.qubit", "gradient": "backprop"}, "cannot run this circuit"),
    ],
)
def test_a_device_that_cannot_serve_says_why(options, message):
    with pytest.raises(InputError, match=message):
        QuantumLayer(**options)(torch.ones(options.get("n_qubits", 4)))


@pytest.mark.parametrize(("backend", "extra"), [("lightning.gpu", "gpu"), ("ibm:ibm_somewhere", "ibm")])
def test_a_missing_extra_is_named(monkeypatch, backend, extra):
    monkeypatch.setattr(qml, "plugin_devices", {})
    monkeypatch.setattr(devices, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=rf'pip install ".\[{extra}\]"'):
        QuantumLayer(backend=backend, shots=10)


def test_a_checkpoint_runs_on_another_back_end(cli, refused, checkpoint, small_run):
    command, tables = ["predict", checkpoint, small_run / "simulated_raw.fif", "--output", "p.csv"], []
    for settings in (
        [],
        ["model.head.backend=lightning.qubit"],
        ["model.head.backend=default.qubit", "model.head.shots=1024"],
    ):
        assert cli(*command, *settings).status == 0
        tables.append(pd.read_csv("p.csv").p_left_hand)
    assert (tables[0] - tables[1]).abs().max() < 1e-6 < 1e-4 < (tables[0] - tables[2]).abs().max() < 0.05
    assert "fixed by the checkpoint" in refused(*command, "model.head.n_qubits=5")


@pytest.fixture
def far_away(monkeypatch):
    """A local simulator stands in for the remote device, and counts what it is sent."""
    device = qml.device("default.qubit")
    monkeypatch.setattr(devices, "open_device", lambda *arguments: device)
    monkeypatch.setattr(remote, "_account", remote._Account(Counter(), may_ask=True))
    with qml.Tracker(device) as tracker:
        yield tracker


def test_a_remote_device_is_used_only_after_the_count_is_agreed(
    cli, refused, far_away, monkeypatch, checkpoint, small_run
):
    settings = ["model.head.backend=ibm:ibm_somewhere", "model.head.shots=100"]
    command = ["predict", checkpoint, small_run / "simulated_raw.fif", "--output", "p.csv", *settings]
    assert "320 circuits of 100 shots each, 32,000 shots in all" in refused(*command)
    assert "--yes" in refused("train", *TINY, *settings)
    monkeypatch.setattr(sys.stdin, "isatty", lambda: True)
    monkeypatch.setattr("builtins.input", lambda question: "")
    assert "Nothing was sent" in refused(*command) and not far_away.totals
    assert "320 circuits" in cli(*command, "--yes").err
    assert (far_away.totals["executions"], far_away.totals["shots"]) == (320, 32000)


def test_the_count_for_training_includes_the_shifted_circuits(far_away, monkeypatch):
    questions = []
    monkeypatch.setattr(sys.stdin, "isatty", lambda: True)
    monkeypatch.setattr("builtins.input", lambda question: questions.append(question) or "y")
    run(QuantumLayer(2, 1, "ibm:ibm_somewhere", shots=10), torch.randn(3, 2))
    assert far_away.totals["executions"] == 27 and len(questions) == 1 and "27 circuits" in questions[0]


def test_ctrl_c_cancels_ibms_queued_jobs_and_names_them(monkeypatch, capsys):
    from qeegnet.quantum import ibm

    jobs = [Mock(**{"job_id.return_value": name, "in_final_state.return_value": False}) for name in ("one", "two")]
    jobs[0].result.side_effect, jobs[1].cancel.side_effect = KeyboardInterrupt, OSError("no route")
    monkeypatch.setattr(ibm, "MOST_SHOTS_PER_JOB", 8)
    monkeypatch.setattr(ibm.IBMDevice, "_submit", Mock(side_effect=[(job, [0]) for job in jobs]))
    with pytest.raises(KeyboardInterrupt):
        ibm.IBMDevice(Mock(), 1).execute([qml.tape.QuantumScript([], [qml.expval(qml.Z(0))], shots=8)] * 2)
    said = capsys.readouterr().err
    assert jobs[0].cancel.called and "Sent the job two" in said
    assert "Cancelled the job one" in said and "two could not be cancelled" in said


def test_circuit_says_what_an_ibm_device_would_be_sent(cli, refused):
    device = ["model.head.shots=100", "model.head.n_qubits=2", "model.head.n_layers=1"]
    said = " ".join(cli("circuit", *TINY, *device, "model.head.backend=ibm:fake_manila").out.split())
    asked = refused("train", *TINY, *device, "model.head.backend=ibm:ibm_somewhere")
    n_circuits = re.search(r"up to ([\d,]+) circuits", asked)[1]
    assert f"sends up to {n_circuits} circuits and" in said and "one trial sends 16 circuits and 1,600 shots" in said
    assert "2 two-qubit gates" in said
