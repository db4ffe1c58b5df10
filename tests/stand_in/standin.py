"""An accelerator for torch that computes real numbers: its tensors hold CPU tensors, and it is as strict as a GPU.

It refuses mixed devices, has its own random numbers, and counts its memory and the copies to the host. Torch loads it
as it loads a vendor's, through an entry point, in every process that has this folder on its PYTHONPATH.
`STANDIN_FREE` gives each card's free GiB, and `STANDIN_LOG` names a file with a line for each card a process opens.
"""

import os
import weakref
from collections import Counter
from contextlib import contextmanager
from functools import partial
from types import ModuleType

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_flatten, tree_map

NAME, aten = "standin", torch.ops.aten
FREE = [float(free) * 2**30 for free in os.environ.get("STANDIN_FREE", "8").split(",")]
counts, _alive, _opened, _generator = Counter(), weakref.WeakValueDictionary(), set(), torch.Generator()
_MOVES = (aten._to_copy.default, aten.copy_.default)
# On a GPU these wait for the device, to learn a value or the size of their result.
_WAITING = ("_local_scalar_dense", "nonzero", "masked_select", "bincount", "_unique2", "equal", "repeat_interleave")
# These have no deterministic CUDA kernel, says the manual of `torch.use_deterministic_algorithms`.
_ERRATIC = ("nanmedian.dim", "median.dim", "kthvalue", "histc", "_adaptive_avg_pool2d_backward", "cumsum")


def allocated():
    return sum(
        {t.held.untyped_storage().data_ptr(): t.held.untyped_storage().nbytes() for t in _alive.values()}.values()
    )


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held, index=0):
        device = torch.device(NAME, index)
        self = cls._make_wrapper_subclass(
            cls,
            held.shape,
            strides=held.stride(),
            storage_offset=held.storage_offset(),
            dtype=held.dtype,
            device=device,
        )
        self.held, _alive[id(self)] = held, self
        if index not in _opened and (log := os.environ.get("STANDIN_LOG")):
            with open(log, "a") as file:
                print(os.getpid(), index, file=file)
        _opened.add(index)
        return self

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, *args, **kwargs or {})

    def __repr__(self):
        return f"{NAME}({self.held})"

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)  # as a GPU's tensor is read with map_location="cpu"

    def __deepcopy__(self, memo):
        return self.detach().clone().requires_grad_(self.requires_grad)

    def tolist(self):
        return self.cpu().tolist()


def _run(operation, *args, **kwargs):
    name, tensors = operation.__name__, [x for x in tree_flatten((args, kwargs))[0] if isinstance(x, torch.Tensor)]
    ours = [x for x in tensors if isinstance(x, OnDevice)]
    indices = args[1] if name.startswith(("index.", "index_put", "_index_put")) else []
    others = [x for x in tensors if not isinstance(x, OnDevice) and x.ndim and not any(x is i for i in indices)]
    is_mixed = others or len({x.device for x in ours}) > 1 or (indices and not isinstance(args[0], OnDevice))
    if ours and is_mixed and operation not in _MOVES:
        raise RuntimeError(f"Expected all tensors to be on the same device, in {name}")
    if name.startswith(_ERRATIC) and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError(f"{name} does not have a deterministic implementation")
    target = torch.device(kwargs.get("device") or (args[0] if operation is aten.copy_.default else ours[0]).device)
    is_masked = any(i is not None and i.dtype == torch.bool for i in indices)
    counts.update(operations=1, to_host=int(target.type == "cpu" or name.startswith(_WAITING) or is_masked))

    if name.startswith("convolution_backward_overrideable"):
        operation, args = aten.convolution_backward.default, (*args[:3], [len(args[2])], *args[3:])
    elif name.startswith("convolution_overrideable"):
        operation = aten.convolution.default
    plain_args, plain_kwargs = tree_map(lambda x: x.held if isinstance(x, OnDevice) else x, (args, kwargs))
    if "device" in kwargs:
        plain_kwargs["device"] = torch.device("cpu")
    with _own_random_numbers(torch.Tag.nondeterministic_seeded in operation.tags):
        result = operation(*plain_args, **plain_kwargs)
    if target.type == "cpu":
        return result
    result = tree_map(lambda x: OnDevice(x, target.index or 0) if isinstance(x, torch.Tensor) else x, result)
    return return_and_correct_aliasing(operation, args, kwargs, result) if operation._schema.is_mutable else result


@contextmanager
def _own_random_numbers(needed):
    of_cpu = torch.get_rng_state() if needed else None
    if needed:
        torch.set_rng_state(_generator.get_state())
    yield
    if needed:
        _generator.set_state(torch.get_rng_state())
        torch.set_rng_state(of_cpu)


def register():
    global _libraries
    module = ModuleType(NAME)
    vars(module).update(
        is_available=lambda: True,
        is_initialized=lambda: True,
        _is_in_bad_fork=lambda: False,
        current_device=lambda: 0,
        device_count=lambda: len(FREE),
        manual_seed_all=_generator.manual_seed,
        get_rng_state=lambda device=None: _generator.get_state(),
        set_rng_state=lambda state, device=None: _generator.set_state(state),
        get_amp_supported_dtype=lambda: [torch.bfloat16, torch.float16],
        mem_get_info=lambda device: (int(FREE[device.index or 0]) - allocated(), 8 * 2**30),
    )
    torch.utils.backend_registration._setup_privateuseone_for_python_backend(NAME, module)
    torch.autograd.set_multithreading_enabled(False)  # which would have a thread for the first card alone
    _libraries = [torch.library.Library(space, "IMPL") for space in ("_", "_", "aten")]
    _libraries[0].fallback(_run, "PrivateUse1")
    _libraries[1].fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    for factory in (aten.eye.default, aten.eye.m, aten.arange.default, aten.arange.start, aten.arange.start_step):
        _libraries[2].impl(factory, partial(_run, factory), "PrivateUse1")  # torch's own would resize an empty tensor
    # What `torch.tensor(values, device=...)` and the like call, past `__torch_dispatch__`.
    _libraries[2].impl("_copy_from", lambda source, target, non_blocking=False: _fill(target, source), "PrivateUse1")


def _fill(target, source):
    target.held.copy_(source)
    return target
