"""Runs a circuit that cannot be compiled on PennyLane, with its own device, shots and transforms."""

import logging
from typing import Any

import pennylane as qml
import torch
from torch import Tensor

from qeegnet.errors import ForeignError, InputError, explain, foreign_call
from qeegnet.quantum import devices, remote
from qeegnet.quantum.family import CircuitSettings
from qeegnet.quantum.importing.compiler import apart, as_columns
from qeegnet.quantum.importing.loading import Loaded
from qeegnet.quantum.importing.source import named_weights, untransformed

log = logging.getLogger("qeegnet")


class AsWritten:
    """A back end or shots in the settings take the place of those of the user's QNode."""

    def __init__(self, loaded: Loaded, settings: CircuitSettings) -> None:
        self.loaded = loaded
        self.source, self.call = source, call = loaded.source, loaded.call
        node, tape = source.qnode, apart(lambda: call.tape(source))
        if settings.gate_noise or settings.readout_error:
            raise InputError(
                f"Noise settings need a compiled circuit, and {source.name} is none: {loaded.obstacle}. "
                "Put PennyLane's channels into it."
            )
        if (
            settings.ideal_training
            and node is not None
            and (node.shots or remote.is_remote(untransformed(node.device).name))
        ):
            raise InputError(
                f"ideal_training cannot take the shots or the device from the QNode {source.name}. "
                "Give its function, and set model.head.shots and model.head.backend."
            )
        is_mixed = any(isinstance(operation, qml.operation.Channel) for operation in tape.operations)
        self.simulator = "default.mixed" if is_mixed or settings.backend == "default.mixed" else "default.qubit"
        self.n_qubits = len(source.wires or tape.wires)
        self.wires = source.wires or (None if settings.is_on_own_engine else tuple(tape.wires))
        # At most four shifts for each angle, and a run for each measurement.
        n_angles = sum(qml.math.size(value) for value in tape.get_parameters(trainable_only=False))
        self.n_shifted, self.n_runs = 2 * n_angles, len(tape.measurements)
        self.n_outputs = apart(self._count_outputs)

    def outside_weights(self) -> list[Tensor]:
        """The trainable tensors that its function reads without being given them."""
        values = apart(lambda: self.call.tape(self.source)).get_parameters(trainable_only=False)
        tracked = [value for value in values if isinstance(value, Tensor) and value.requires_grad]
        found, steps = [value for value in tracked if value.is_leaf], [value.grad_fn for value in tracked]
        while steps:
            if (step := steps.pop()) is not None:
                found += [step.variable] if hasattr(step, "variable") else []
                steps += [earlier for earlier, _ in step.next_functions]
        return found

    def effective(self, settings: CircuitSettings) -> CircuitSettings:
        """With the device and the shots that really serve."""
        node = self.source.qnode
        if node is not None and node.shots and not settings.shots:
            settings = settings.with_changes(shots=node.shots.total_shots)
        if not settings.is_on_own_engine:
            return settings
        return settings.with_changes(backend=self.simulator if node is None else untransformed(node.device).name)

    def bill(self, settings: CircuitSettings, n_trained: int, n_evaluated: int) -> remote.Bill:
        each = 0 if settings.ideal_training else remote.executions(settings, self.n_shifted, training=True)
        return remote.bill_for(self.effective(settings), self.n_runs * (n_trained * each + n_evaluated))

    def __call__(self, rows: Tensor, weights: Tensor, settings: CircuitSettings) -> Tensor:
        if not len(rows):
            return rows.new_empty(0, self.n_outputs)
        return self._run(rows, weights, settings).real.to(rows.dtype).to(rows.device)

    def _run(self, rows: Tensor, weights: Tensor, settings: CircuitSettings) -> Tensor:
        training, effective = devices.is_training(rows, weights), self.effective(settings)
        each = self.n_runs * remote.executions(settings, self.n_shifted, training)
        remote.spend(remote.bill_for(effective, len(rows) * each))
        inputs, named = rows.cpu().to(self.call.dtype), weights.cpu().to(self.call.dtype)
        batches = [inputs] if self.call.batched else list(inputs)
        try:
            with foreign_call(), devices.explaining(effective):
                node = self._qnode(settings, training)
                results = [self.source.call(node, x, named_weights(named, self.source.weight_shapes)) for x in batches]
                columns = [as_columns(result, len(rows) // len(batches)) for result in results]
        except ForeignError as error:
            raise InputError(f"{self.source.name} fails on PennyLane: {explain(error)}.") from error
        return torch.cat(columns)

    def _qnode(self, settings: CircuitSettings, training: bool) -> Any:
        node, effective = self.source.qnode, self.effective(settings)
        if node is None:
            options = devices.execution_options(effective, self.wires, training)
            node = qml.QNode(self.source.function, interface="torch", shots=settings.shots, **options)
        elif not settings.is_on_own_engine:
            node = node.update(**devices.execution_options(effective, self.wires, training))
        if settings.shots:
            node = qml.set_shots(node, settings.shots)
        if devices.backpropagates(effective) and node.diff_method in ("best", "backprop", None):
            return node
        return qml.transforms.broadcast_expand(node)  # shift rules cannot differentiate a batch

    @torch.no_grad()
    def _count_outputs(self) -> int:
        """Never on a device that may bill."""
        exact = CircuitSettings()
        if remote.is_remote(self.effective(exact).backend):
            exact = exact.with_changes(backend=self.simulator)
        rows = torch.linspace(0.1, 0.9, self.call.n_inputs).repeat(2, 1)
        outputs = self._run(rows, torch.linspace(0.1, 0.9, self.source.n_weights), exact)
        if outputs.is_complex() and outputs.imag.abs().max() > 1e-6:
            log.warning("%s returns complex numbers, and only their real parts are used.", self.source.name)
        return outputs.shape[1]
