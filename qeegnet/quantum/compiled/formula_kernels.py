"""Evaluates formulas and their gradients, for one register's worth of samples at a time.

The table of values has a row for each place of `Formulas`, and a lane for each sample.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qeegnet.kernels.jit import kernel, routine
from qeegnet.kernels.matrices import add_to_lanes, from_lanes, scratch
from qeegnet.kernels.simd import lanes, load, store, zero
from qeegnet.quantum.formulas import OPERATIONS, Formulas

Array = np.ndarray

ADD, MUL, DIV, POW, ATAN2, GREATER, WHERE, SIN, COS, TAN, ASIN, ACOS, ATAN, TANH, EXP, LOG, SQRT, ERF, ABS, FLOOR = (
    range(len(OPERATIONS))
)


class Tables(NamedTuple):
    constants: Array
    steps: Array  # (steps, 4) the operation, and three places; the last are repeated where it takes fewer
    outputs: Array


@lru_cache(maxsize=32)
def tables_of(formulas: Formulas) -> Tables:
    numbers = {operation: number for number, operation in enumerate(OPERATIONS)}
    steps = [(numbers[operation], *(operands * 3)[:3]) for operation, operands in formulas.steps]
    return Tables(
        np.array(formulas.constants, np.float64),
        np.array(steps, np.int64).reshape(-1, 4),
        np.array(formulas.outputs, np.int64),
    )


@routine
def _value_and_slopes(operation: int, a: float, b: float) -> tuple[float, float, float]:
    """With its derivatives in the first and the second operand."""
    if operation == POW:
        power = a**b
        return power, 0.0 if b == 0 else b * a ** (b - 1), power * math.log(a) if a > 0 else 0.0
    if operation == ATAN2:
        return math.atan2(a, b), b / (a * a + b * b), -a / (a * a + b * b)
    if operation == GREATER:
        return 1.0 if a > b else 0.0, 0.0, 0.0
    if operation == SIN:
        return math.sin(a), math.cos(a), 0.0
    if operation == COS:
        return math.cos(a), -math.sin(a), 0.0
    if operation == TAN:
        return math.tan(a), 1 + math.tan(a) ** 2, 0.0
    if operation == ASIN:
        return math.asin(a), 1 / math.sqrt(1 - a * a), 0.0
    if operation == ACOS:
        return math.acos(a), -1 / math.sqrt(1 - a * a), 0.0
    if operation == ATAN:
        return math.atan(a), 1 / (1 + a * a), 0.0
    if operation == TANH:
        return math.tanh(a), 1 - math.tanh(a) ** 2, 0.0
    if operation == EXP:
        return math.exp(a), math.exp(a), 0.0
    if operation == LOG:
        return math.log(a), 1 / a, 0.0
    if operation == SQRT:
        return math.sqrt(a), 0.5 / math.sqrt(a), 0.0
    if operation == ERF:
        return math.erf(a), 2 / math.sqrt(math.pi) * math.exp(-a * a), 0.0
    if operation == ABS:
        return abs(a), np.sign(a), 0.0
    return np.floor(a), 0.0, 0.0


@routine
def evaluate(tables: Tables, tile: Array, weights: Array, values: Array) -> None:
    n_columns, first = tile.shape[1], len(values) - len(tables.steps)
    for place in range(n_columns):
        store(values, place, 0, zero(values))
    add_to_lanes(tile, np.arange(n_columns), values)
    for slot, weight in enumerate(weights):
        store(values, n_columns + slot, 0, zero(values) + weight)
    for slot, constant in enumerate(tables.constants):
        store(values, n_columns + len(weights) + slot, 0, zero(values) + constant)
    for step in range(len(tables.steps)):
        own, operation, a, b = first + step, tables.steps[step, 0], tables.steps[step, 1], tables.steps[step, 2]
        if operation == ADD:
            store(values, own, 0, load(values, a, 0) + load(values, b, 0))
        elif operation == MUL:
            store(values, own, 0, load(values, a, 0) * load(values, b, 0))
        elif operation == DIV:
            store(values, own, 0, load(values, a, 0) / load(values, b, 0))
        elif operation == WHERE:
            for i in range(len(tile)):
                values[own, i] = values[b if values[a, i] != 0 else tables.steps[step, 3], i]
        else:
            for i in range(len(tile)):
                values[own, i] = _value_and_slopes(operation, np.float64(values[a, i]), np.float64(values[b, i]))[0]


@routine
def propagate(tables: Tables, n_lanes: int, values: Array, grads: Array) -> None:
    """From the last step to the first, each hands its gradient on to its operands."""
    first = len(values) - len(tables.steps)
    for step in range(len(tables.steps) - 1, -1, -1):
        own, operation, a, b = first + step, tables.steps[step, 0], tables.steps[step, 1], tables.steps[step, 2]
        if operation <= DIV:
            to_a = to_b = load(grads, own, 0)
            if operation == MUL:
                to_a, to_b = to_a * load(values, b, 0), to_b * load(values, a, 0)
            elif operation == DIV:
                to_a = to_a / load(values, b, 0)
                to_b = zero(values) - to_a * load(values, own, 0)
            store(grads, a, 0, load(grads, a, 0) + to_a)
            store(grads, b, 0, load(grads, b, 0) + to_b)
        elif operation == WHERE:
            for i in range(n_lanes):
                grads[b if values[a, i] != 0 else tables.steps[step, 3], i] += grads[own, i]
        else:
            for i in range(n_lanes):
                _, slope_a, slope_b = _value_and_slopes(operation, np.float64(values[a, i]), np.float64(values[b, i]))
                grads[a, i] += grads[own, i] * slope_a
                grads[b, i] += grads[own, i] * slope_b


@routine
def _table(tables: Tables, columns: Array, weights: Array) -> Array:
    n_places = columns.shape[1] + len(weights) + len(tables.constants) + len(tables.steps)
    return scratch(columns, n_places, lanes(columns))


@kernel
def forward(tables: Tables, columns: Array, weights: Array, out: Array) -> None:
    values = _table(tables, columns, weights)
    for first in range(0, len(columns), lanes(columns)):
        tile = columns[first : first + lanes(columns)]
        evaluate(tables, tile, weights, values)
        from_lanes(values, tables.outputs, out[first : first + len(tile)])


@kernel
def backward(
    tables: Tables, columns: Array, weights: Array, incoming: Array, d_columns: Array, d_weights: Array
) -> None:
    """`d_weights` must start at zero."""
    values, n_columns = _table(tables, columns, weights), columns.shape[1]
    for first in range(0, len(columns), lanes(columns)):
        tile, grads = columns[first : first + lanes(columns)], _table(tables, columns, weights)
        evaluate(tables, tile, weights, values)
        add_to_lanes(incoming[first : first + len(tile)], tables.outputs, grads)
        propagate(tables, len(tile), values, grads)
        from_lanes(grads, np.arange(n_columns), d_columns[first : first + len(tile)])
        for i in range(len(tile)):
            for slot in range(len(weights)):
                d_weights[slot] += grads[n_columns + slot, i]
