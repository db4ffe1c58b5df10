"""What each of torch's operations does to arrays of terms. Those that are missing here are taken apart by torch."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import torch

from qeegnet.quantum.formulas import N_OPERANDS, Term, Value, apply

# These only move or repeat the values of the arguments at these positions, or fill in zeros.
MOVES: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("cat", "stack", "clone", "flip", "roll", "repeat", "tril", "triu", "diag_embed"), (0,)),
    **dict.fromkeys(("index", "index_select", "gather", "take", "masked_select", "_unsafe_view"), (0,)),
    **dict.fromkeys(("copy", "select_scatter", "slice_scatter"), (0, 1)),
    "index_put": (0, 2),
}


def _greater(a: Value, b: Value) -> Value:
    return apply("greater", a, b)


def _where(condition: Value, a: Value, b: Value) -> Value:
    return apply("where", condition, a, b)


def _divide(a: Value, b: Value, rounding_mode: str | None = None) -> Value:
    if rounding_mode:
        return _truncate(apply("div", a, b)) if rounding_mode == "trunc" else apply("floor", apply("div", a, b))
    return apply("div", a, b) if isinstance(b, Term) or b == 0 else a * (1 / b)


def _power(a: Value, b: Value) -> Value:
    return a * a if b == 2 else apply("sqrt", a) if b == 0.5 else apply("pow", a, b)


def _maximum(a: Value, b: Value) -> Value:
    """Where they tie, they share the gradient, as in torch."""
    return _where(_greater(a, b), a, _where(_greater(b, a), b, (a + b) * 0.5))


def _minimum(a: Value, b: Value) -> Value:
    return -_maximum(-a, -b)


def _clamp(a: Value, min: Value | None = None, max: Value | None = None) -> Value:
    is_beyond = _greater if _passes_at_a_bound() else _at_least
    a = a if min is None else _where(is_beyond(min, a), min, a)
    return a if max is None else _where(is_beyond(a, max), max, a)


@cache
def _passes_at_a_bound() -> bool:
    """Whether `clamp` has a gradient there, which depends on the version of torch."""

    def slope() -> bool:
        bound = torch.zeros((), requires_grad=True)
        return bool(torch.autograd.grad(bound.clamp(0, 1), bound)[0])

    with ThreadPoolExecutor(1) as thread:  # where nothing is traced
        return thread.submit(slope).result()


def _atan2(a: Value, b: Value) -> Value:
    """With a gradient of zero at the origin."""
    is_away = _differ(a * a + b * b, 0.0)
    return apply("atan2", _where(is_away, a, 0.0), _where(is_away, b, 1.0))


def _softplus(a: Value, beta: float = 1, threshold: float = 20) -> Value:
    """The branch that is not taken must not overflow, which would spoil the gradient."""
    is_large = _greater(a * beta, threshold)
    return _where(is_large, a, apply("log", apply("exp", _where(is_large, 0.0, a * beta)) + 1.0) * (1 / beta))


def _elu(a: Value, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Value:
    is_positive = _greater(a, 0.0)
    return _where(is_positive, a, (apply("exp", _where(is_positive, 0.0, a * input_scale)) - 1.0) * alpha) * scale


def _sign(a: Value) -> Value:
    return _greater(a, 0.0) - _greater(0.0, a)


def _at_least(a: Value, b: Value) -> Value:
    """Like every comparison but `ne`, it is false for NaN."""
    return (1.0 - _greater(b, a)) * _greater(apply("abs", a), -1.0) * _greater(apply("abs", b), -1.0)


def _differ(a: Value, b: Value) -> Value:
    return 1.0 - _at_least(a, b) * _at_least(b, a)


def _truncate(a: Value) -> Value:
    return _sign(a) * apply("floor", apply("abs", a))


def _asinh(a: Value) -> Value:
    """From the positive side, where nothing cancels."""
    sign = 1.0 - _greater(0.0, a) * 2.0
    return sign * apply("log", sign * a + apply("sqrt", a * a + 1.0))


def _sinc(a: Value) -> Value:
    """Dividing by zero would spoil the gradient, even on the branch that is not taken."""
    angle = _where(_differ(a, 0.0), a, 1.0) * math.pi
    return _where(_differ(a, 0.0), _divide(apply("sin", angle), angle), 1.0)


def _root(a: Value, order: float) -> Value:
    """With a gradient of zero at zero, as torch's norms have."""
    positive = _differ(a, 0.0)
    return _where(positive, _power(_where(positive, a, 1.0), 1 / order), 0.0)


ELEMENTWISE: dict[str, Callable[..., Value]] = {
    **{name: partial(apply, name) for name, n_operands in N_OPERANDS.items() if n_operands == 1},
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a * b,
    "neg": lambda a: -a,
    "div": _divide,
    "reciprocal": partial(_divide, 1.0),
    "pow": _power,
    "rsqrt": lambda a: _divide(1.0, apply("sqrt", a)),
    "remainder": lambda a, b: a - b * _divide(a, b, "floor"),
    "fmod": lambda a, b: a - b * _divide(a, b, "trunc"),
    "atan2": _atan2,
    "softplus": _softplus,
    "elu": _elu,
    "hypot": lambda a, b: apply("sqrt", a * a + b * b),
    "sigmoid": lambda a: apply("tanh", a * 0.5) * 0.5 + 0.5,
    "sinh": lambda a: (apply("exp", a) - apply("exp", -a)) * 0.5,
    "cosh": lambda a: (apply("exp", a) + apply("exp", -a)) * 0.5,
    "asinh": _asinh,
    "sinc": _sinc,
    "acosh": lambda a: apply("log", a + apply("sqrt", a * a - 1.0)),
    "atanh": lambda a: apply("log", _divide(1.0 + a, 1.0 - a)) * 0.5,
    "expm1": lambda a: apply("exp", a) - 1.0,
    "exp2": lambda a: apply("exp", a * math.log(2)),
    "log1p": lambda a: apply("log", a + 1.0),
    "log2": lambda a: apply("log", a) * (1 / math.log(2)),
    "log10": lambda a: apply("log", a) * (1 / math.log(10)),
    "erfc": lambda a: 1.0 - apply("erf", a),
    "relu": lambda a: _where(_at_least(0.0, a), 0.0, a),
    "maximum": _maximum,
    "minimum": _minimum,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda a, max: _clamp(a, None, max),
    "sign": _sign,
    "sgn": _sign,
    "ceil": lambda a: -apply("floor", -a),
    "trunc": _truncate,
    "where": _where,
    "masked_fill": lambda a, mask, value: _where(mask, value, a),
    "fill": lambda a, value: value,
    "zero": lambda a: 0.0,
    "gt": _greater,
    "lt": lambda a, b: _greater(b, a),
    "ge": _at_least,
    "le": lambda a, b: _at_least(b, a),
    "ne": _differ,
    "eq": lambda a, b: 1.0 - _differ(a, b),
}


def _elementwise(rule: Callable[..., Value], *operands: Any, **options: Any) -> Any:
    return np.frompyfunc(partial(rule, **options), len(operands), 1)(*operands)


def _reduce(combine: Callable[..., Value], a: np.ndarray, dim: int | Sequence[int] | None = None) -> Any:
    """In pairs, which keeps the formula shallow. The caller restores the result's shape."""
    a = np.atleast_1d(a)
    axes = [dim] if isinstance(dim, int) else list(dim or range(a.ndim))
    a = np.moveaxis(a, axes, range(len(axes)))
    a = a.reshape(-1, *a.shape[len(axes) :])
    while len(a) > 1:
        half = len(a) // 2
        a = np.concatenate([_elementwise(combine, a[:half], a[half : 2 * half]), a[2 * half :]])
    return a


def _reduction(name: str) -> Callable[..., Any]:
    return lambda a, dim=None, keepdim=False, dtype=None: _reduce(ELEMENTWISE[name], a, dim)


_sum = _reduction("add")


def _mean(a: np.ndarray, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Any:
    total = _sum(a, dim)
    return total * (total.size / a.size)


def _variance(a: np.ndarray, dim: Any = None, correction: float | None = None, keepdim: bool = False) -> Any:
    axes = [axis % a.ndim for axis in dim or range(a.ndim)]
    centred = a - _mean(a, dim).reshape([1 if axis in axes else size for axis, size in enumerate(a.shape)])
    total = _sum(centred * centred, dim)
    return total * (1 / (a.size / total.size - (1 if correction is None else correction)))


def _norm(a: np.ndarray, ord: float = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Any:
    sizes = a if ord == 2 else _elementwise(partial(apply, "abs"), a)
    if ord in (1, math.inf):
        return _reduce(ELEMENTWISE["add"] if ord == 1 else _maximum, sizes, dim)
    return _elementwise(_root, _sum(_elementwise(_power, sizes, ord), dim), ord)


def _layer_norm(a: np.ndarray, shape: Sequence[int], weight: Any, bias: Any, eps: float) -> Any:
    rows = a.reshape(-1, math.prod(shape))
    scale = _elementwise(ELEMENTWISE["rsqrt"], _variance(rows, [1], 0) + eps)
    normalised = ((rows - _mean(rows, 1).T) * scale.T).reshape(a.shape)
    return normalised * (1.0 if weight is None else weight) + (0.0 if bias is None else bias), None, None


def _matrix_product(a: np.ndarray, b: np.ndarray) -> Any:
    return _sum(a[..., None] * b[..., None, :, :], -2)


def _extreme(name: str) -> Callable[..., Any]:
    """Along an axis, the first of a tie gets the gradient. Torch also gives the places, which have no formula."""

    def first(a: Value, b: Value) -> Value:
        is_kept = _at_least(a, b) if name == "maximum" else _at_least(b, a)
        return _where(is_kept + _differ(a, a), a, b)

    def extreme(a: np.ndarray, dim: int | None = None, keepdim: bool = False) -> Any:
        if dim is None:
            return _reduce(ELEMENTWISE[name], a), None
        return reduce(partial(_elementwise, first), np.moveaxis(np.atleast_1d(a), dim, 0)), None

    return extreme


def _pad(a: np.ndarray, pad: Sequence[int], value: float = 0.0) -> Any:
    widths = [*zip(pad[::2], pad[1::2], strict=True), *[(0, 0)] * a.ndim][: a.ndim]
    return np.pad(a, widths[::-1], constant_values=float(value))


RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(_elementwise, rule) for name, rule in ELEMENTWISE.items()},
    "sum": _sum,
    "prod": _reduction("mul"),
    "amax": _reduction("maximum"),
    "amin": _reduction("minimum"),
    "max": _extreme("maximum"),
    "min": _extreme("minimum"),
    "mean": _mean,
    "var": _variance,
    "std": lambda *arguments, **options: _elementwise(_root, _variance(*arguments, **options), 2),
    "var_mean": lambda a, dim=None, correction=None, keepdim=False: (_variance(a, dim, correction), _mean(a, dim)),
    "native_layer_norm": _layer_norm,
    "linalg_vector_norm": _norm,
    "cumsum": lambda a, dim, dtype=None: np.cumsum(a, dim),
    "cumprod": lambda a, dim, dtype=None: np.cumprod(a, dim),
    "mm": _matrix_product,
    "bmm": _matrix_product,
    "mv": lambda a, b: _sum(a * b, -1),
    "dot": lambda a, b: _sum(a * b),
    "addmm": lambda bias, a, b, beta=1, alpha=1: bias * beta + _matrix_product(a, b)[0] * alpha,
    "constant_pad_nd": _pad,
    "nan_to_num": lambda *arguments: None,  # what it makes of infinity depends on the precision
}
