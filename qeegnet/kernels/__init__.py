"""What the compiled CPU kernels of circuits and networks share. This module imports no numba."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

_enabled = ContextVar("kernels", default=os.environ.get("QEEGNET_KERNELS") != "0")


def kernels_serve(x: Tensor, weight: Tensor) -> bool:
    """Whether a kernel can stand in for plain torch: real CPU tensors that nothing is tracing or transforming."""
    return (
        not torch.compiler.is_compiling()
        and _enabled.get()
        and x.is_cpu
        and weight.is_cpu
        and x.dtype == weight.dtype in (torch.float32, torch.float64)
        and {type(x), type(weight)} <= {Tensor, torch.nn.Parameter}
        and not torch.jit.is_tracing()
        and not _is_transforming()
    )


def _is_transforming() -> bool:
    """Whether `torch.func` is at work. Torch has no public way to ask; if this one goes, plain torch serves."""
    ask = getattr(torch._C, "_are_functorch_transforms_active", None)
    return ask is None or ask()


def refuse_second_derivatives() -> None:
    """For a kernel's backward pass, in which gradients are enabled only by `create_graph=True`."""
    if torch.is_grad_enabled():
        raise RuntimeError(
            "The CPU kernels have no second derivatives. Run the model inside `with qeegnet.plain_torch():`."
        )


@contextmanager
def plain_torch() -> Iterator[None]:
    """Within this block, run plain torch in place of the compiled CPU kernels.

    It gives the same numbers more slowly, and has second derivatives, which the backbone's kernels lack.

    Examples
    --------
    >>> from qeegnet.quantum import QuantumLayer
    >>> with plain_torch():
    ...     hessian = torch.autograd.functional.hessian(lambda x: QuantumLayer()(x).sum(), torch.zeros(4))
    """
    token = _enabled.set(False)
    try:
        yield
    finally:
        _enabled.reset(token)
