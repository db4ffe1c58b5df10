"""Runs a user's circuit from its description."""

import torch
from torch import Tensor, nn

from qeegnet.quantum import execution
from qeegnet.quantum.description import Description
from qeegnet.quantum.family import CircuitSettings
from qeegnet.quantum.formulas import Formulas, PlainFormulas
from qeegnet.quantum.simulator import Simulator


class Engine(nn.Module):
    """(batch, inputs) and all weights in one tensor -> (batch, outputs). It has no parameters of its own."""

    def __init__(self, description: Description, dtype: torch.dtype = torch.float32) -> None:
        super().__init__()
        self.description, self.bases = description, description.bases()
        self._runs = [Simulator(basis.circuit, dtype) for basis in self.bases]
        self.simulators = nn.ModuleList(self._runs)  # so that they follow to another device
        self.encoding, self.readout = (PlainFormulas(f, dtype) for f in (description.encoding, description.readout))

        n_inputs, n_columns = description.n_inputs, description.readout.n_columns
        self.takes_inputs_as_they_are = description.encoding.outputs == tuple(range(n_inputs))
        self._gives_what_it_measures = description.readout.outputs == tuple(range(n_inputs, n_columns))
        self._is_one_run = len(self.bases) == 1 and self.bases[0].circuit.observed is not None

    def forward(self, rows: Tensor, weights: Tensor, settings: CircuitSettings) -> Tensor:
        inputs = rows
        if not self.takes_inputs_as_they_are:
            inputs = _evaluate(self.description.encoding, self.encoding, rows, weights, settings)
        results = execution.run(self._runs, settings, inputs, weights)
        measured = results[0] if self._is_one_run else self._in_order(results)
        if self._gives_what_it_measures:
            return measured
        return _evaluate(self.description.readout, self.readout, torch.cat([rows, measured], 1), weights, settings)

    def gives_one_runs_results(self) -> bool:
        """Whether its outputs are just what one circuit observes."""
        return self._is_one_run and self._gives_what_it_measures

    def _in_order(self, results: list[Tensor]) -> Tensor:
        """From the results of each run to the columns of each measurement."""
        columns: dict[int, Tensor] = {}
        for (circuit, serves), result in zip(self.bases, results, strict=True):
            if circuit.observed:
                columns.update(zip(serves, result.split(1, 1), strict=True))
            else:
                for number in serves:
                    columns[number] = _marginal(result, self.description.measurements[number].wires, circuit.n_qubits)
        return torch.cat([columns[number] for number in sorted(columns)], 1) if columns else results[0]


def _evaluate(
    formulas: Formulas, plain: PlainFormulas, columns: Tensor, weights: Tensor, settings: CircuitSettings
) -> Tensor:
    if execution.uses_kernels(settings, columns, weights):
        return execution.compiled_engine().run_formulas(formulas, columns, weights, plain)
    return plain(columns, weights.flatten())


def _marginal(probabilities: Tensor, wires: tuple[int, ...], n_qubits: int) -> Tensor:
    """Of some wires, with the first as the highest bit."""
    for wire in reversed(range(n_qubits)):
        if wire not in wires:
            probabilities = probabilities.unflatten(1, (2**wire, 2, -1)).sum(2).flatten(1)
    if list(wires) == sorted(wires):
        return probabilities
    order = [1 + sorted(wires).index(wire) for wire in wires]
    return probabilities.unflatten(1, (2,) * len(wires)).permute(0, *order).flatten(1)
