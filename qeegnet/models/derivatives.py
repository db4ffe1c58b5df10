"""A network's parts with their derivatives written out.

`backward` stores the weights' gradients, and returns the input's. A part that has no such form here runs
under autograd, by itself.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn

from qeegnet.kernels import kernels_serve
from qeegnet.models.alterations import has_hooks
from qeegnet.models.eegnet.backbone import EEGNetBackbone
from qeegnet.models.eegnet.fused.passes import Pass, Views, trained_tensors
from qeegnet.models.heads import LinearHead, QuantumHead
from qeegnet.models.network import Network
from qeegnet.quantum import CircuitLayer
from qeegnet.quantum.compiled.formula_kernels import tables_of
from qeegnet.quantum.compiled.passes import CircuitPass, FormulasPass
from qeegnet.quantum.compiled.program import translate
from qeegnet.quantum.controls import BandedLayer
from qeegnet.quantum.engine import Engine

Array = np.ndarray
GradOf = Callable[[Tensor], Array]  # where a parameter's gradient goes, as one row


class Layer(Protocol):
    def forward(self, x: Array) -> Array: ...
    def backward(self, grad: Array) -> Array: ...


def has_derivatives(network: nn.Module) -> bool:
    """Whether it consists of our own parts as they were built, with no hook, and on the CPU."""
    if not (isinstance(network, Network) and type(network.backbone) is EEGNetBackbone and network.is_as_built()):
        return False
    layer, weight = network.quantum_layer, network.backbone.spatial.weight
    return (
        type(network.head) in (LinearHead, QuantumHead)
        and (layer is None or layer.circuit is not None)
        and weight.dtype == torch.float32
        and kernels_serve(weight, weight)
        and not has_hooks(list(network.modules()))
    )


def layers_of(network: Network, grad_of: GradOf) -> list[Layer]:
    head, backbone = network.head, _Backbone(network, grad_of)
    if isinstance(head, LinearHead):
        return [backbone, _Linear(head.classifier, grad_of)]
    assert isinstance(head, QuantumHead)
    if head.residual:
        return [backbone, _UnderAutograd(head, grad_of)]
    projection = head.projection
    if isinstance(projection, nn.Sequential):  # all maps at once
        projection = projection[-1]
    first = (_Linear if isinstance(projection, nn.Linear) else _UnderAutograd)(projection, grad_of)  # type: ignore[arg-type]
    return [backbone, first, *_in_the_circuits_place(head.circuit, grad_of), _Linear(head.classifier, grad_of)]


def _in_the_circuits_place(module: nn.Module, grad_of: GradOf) -> list[Layer]:
    if isinstance(module, nn.Identity):
        return []
    if isinstance(module, nn.Sequential):
        return [_Banded(layer, grad_of) for layer in module]  # type: ignore[arg-type]
    if not isinstance(module, CircuitLayer):
        return [_UnderAutograd(module, grad_of)]
    settings, engine = module.training_settings, module.engine
    has_one_tensor = module.all_weights() is module.weight
    if settings.is_ideal and engine and engine.is_formulas_and_one_run() and has_one_tensor:
        return [_Circuit(module, engine, grad_of)]
    return [_UnderAutograd(module, grad_of)]


def _array(tensor: Tensor) -> Array:
    return tensor.detach().numpy()


class _Backbone:
    def __init__(self, network: Network, grad_of: GradOf) -> None:
        backbone = network.get_submodule("backbone")
        self.views = Views.of(backbone)  # type: ignore[arg-type]
        self.grads = list(map(grad_of, trained_tensors(backbone)))  # type: ignore[arg-type]

    def forward(self, x: Array) -> Array:
        self.batch = Pass(self.views, x)
        return self.batch.forward()

    def backward(self, grad: Array) -> Array:
        """Trials need no gradient, and a frozen backbone has none."""
        if self.views.training:
            for place, values in zip(self.grads, self.batch.backward(grad), strict=True):
                place[:] = values.reshape(-1)
        return grad


class _Linear:
    """Over as many of the last axes as make up its inputs."""

    def __init__(self, linear: nn.Linear, grad_of: GradOf) -> None:
        self.weight, self.bias = _array(linear.weight), _array(linear.bias)
        self.d_weight = grad_of(linear.weight).reshape(self.weight.shape)
        self.d_bias = grad_of(linear.bias)

    def forward(self, x: Array) -> Array:
        self.shape, self.rows = x.shape, x.reshape(-1, self.weight.shape[1])
        return self.rows @ self.weight.T + self.bias

    def backward(self, grad: Array) -> Array:
        np.matmul(grad.T, self.rows, self.d_weight)
        np.matmul(np.ones(len(grad), grad.dtype), grad, self.d_bias)
        return (grad @ self.weight).reshape(self.shape)


class _Banded:
    def __init__(self, layer: BandedLayer, grad_of: GradOf) -> None:
        self.weight, self.d_weight = _array(layer.weight), grad_of(layer.weight)
        self.placement, self.matrix = _array(layer.placement), np.zeros(layer.shape, np.float32)

    def forward(self, x: Array) -> Array:
        self.matrix.put(self.placement, self.weight)
        self.shape, self.rows = x.shape, x.reshape(-1, len(self.matrix))
        self.out = np.tanh(self.rows @ self.matrix)
        return self.out

    def backward(self, grad: Array) -> Array:
        grad = grad * (1 - self.out * self.out)
        self.d_weight[:] = (self.rows.T @ grad).take(self.placement)
        return (grad @ self.matrix.T).reshape(self.shape)


class _Circuit:
    def __init__(self, layer: CircuitLayer, engine: Engine, grad_of: GradOf) -> None:
        self.weight, self.d_weight = _array(layer.weight).reshape(-1), grad_of(layer.weight)
        formulas, self.n_inputs = engine.description.encoding, layer.n_inputs
        self.encoding = None if engine.takes_inputs_as_they_are else FormulasPass(tables_of(formulas))
        self.circuit = CircuitPass(translate(engine.seen, len(formulas.outputs), len(self.weight), engine.axes))

    def forward(self, x: Array) -> Array:
        self.shape, rows = x.shape, x.reshape(-1, self.n_inputs)
        return self.circuit.forward(self.encoding.forward(rows, self.weight) if self.encoding else rows, self.weight)

    def backward(self, grad: Array) -> Array:
        grad, self.d_weight[:] = self.circuit.backward(grad)
        if self.encoding:
            grad, through_formulas = self.encoding.backward(grad)
            self.d_weight += through_formulas
        return grad.reshape(self.shape)


class _UnderAutograd:
    def __init__(self, module: nn.Module, grad_of: GradOf) -> None:
        self.module, self.parameters = module, [p for p in module.parameters() if p.requires_grad]
        self.grads = list(map(grad_of, self.parameters))

    def forward(self, x: Array) -> Array:
        self.x = torch.from_numpy(x).requires_grad_()
        self.out = self.module(self.x)
        return np.ascontiguousarray(_array(self.out))

    def backward(self, grad: Array) -> Array:
        leaves = [self.x, *self.parameters]
        d_x, *grads = torch.autograd.grad(self.out, leaves, torch.from_numpy(grad), materialize_grads=True)
        for place, values in zip(self.grads, grads, strict=True):
            place[:] = values.numpy().reshape(-1)
        return np.ascontiguousarray(d_x.numpy())
