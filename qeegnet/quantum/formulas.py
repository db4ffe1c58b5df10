"""The classical arithmetic round a circuit, such as an angle `w * x + b`, as plain data.

A `Term` is one number's formula while it is being built. `Formulas` holds several, as a list of steps.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor, nn

# Each operation's plain meaning. The compiled kernels number them in this order.
OPERATIONS: dict[str, Callable[..., Tensor]] = {
    "add": torch.add,
    "mul": torch.mul,
    "div": torch.div,
    "pow": torch.pow,
    "atan2": torch.atan2,
    "greater": lambda a, b: (a > b).to(a.dtype),
    "where": lambda condition, a, b: torch.where(condition != 0, a, b),
    **{name: getattr(torch, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "tanh")},
    **{name: getattr(torch, name) for name in ("exp", "log", "sqrt", "erf", "abs", "floor")},
}
N_OPERANDS = dict.fromkeys(OPERATIONS, 1) | dict.fromkeys(("add", "mul", "div", "pow", "atan2", "greater"), 2)
N_OPERANDS["where"] = 3


class Term:
    """An operation on other terms and numbers, or a leaf: a sample's `column` or a `weight`, by its slot.

    A term that we could not follow is `unknown`, and so is all that is computed from it.
    """

    __slots__ = ("operands", "operation", "reason", "slot")

    def __init__(self, operation: str, *operands: "Value", slot: int = 0, reason: str = "") -> None:
        self.operation, self.operands, self.slot, self.reason = operation, operands, slot, reason

    def __add__(self, other: "Value") -> "Value":
        return self if other == 0 else apply("add", self, other)

    def __mul__(self, other: "Value") -> "Value":
        if isinstance(other, Term):
            return apply("mul", self, other)
        factor, rest = factored(self)
        factor *= other
        return 0.0 if factor == 0 else rest if factor == 1 else apply("mul", factor, rest)

    def __neg__(self) -> "Value":
        return self * -1.0

    def __sub__(self, other: "Value") -> "Value":
        return self + -other

    def __rsub__(self, other: float) -> "Value":
        return other + -self

    def __radd__(self, other: float) -> "Value":
        return self if other == 0 else apply("add", other, self)

    __rmul__ = __mul__


Value = Term | float


def apply(operation: str, *operands: Value) -> Value:
    terms = [operand for operand in operands if isinstance(operand, Term)]
    if not terms:
        return OPERATIONS[operation](*torch.tensor(operands, dtype=torch.float64)).item()
    if operation == "where" and not isinstance(operands[0], Term):
        return operands[1] if operands[0] else operands[2]
    for term in terms:
        if term.operation == "unknown":
            return term
    return Term(operation, *operands)


def factored(term: Term) -> tuple[float, Term]:
    """A number and a term whose product it is."""
    match term.operation, term.operands:
        case "mul", (int() | float() as factor, Term() as rest):
            return factor, rest
    return 1.0, term


def walk(values: Sequence[Value]) -> Iterator[Term]:
    """Each term that the values rest on, once, and after its operands."""
    seen: set[Term] = set()
    stack = [(value, False) for value in reversed(values)]
    while stack:
        term, is_ready = stack.pop()
        if isinstance(term, Term) and is_ready:
            yield term
        elif isinstance(term, Term) and term not in seen:
            seen.add(term)
            stack += [(term, True), *((operand, False) for operand in term.operands)]


class Step(NamedTuple):
    operation: str
    operands: tuple[int, ...]


@dataclass(frozen=True)
class Formulas:
    """From a sample's columns and the weights to some outputs.

    Operands and outputs are places in one row of values: the columns, the weights, the constants, and then the result
    of each step. Like steps that do not depend on each other stand together.
    """

    n_columns: int
    n_weights: int
    constants: tuple[float, ...]
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    def __hash__(self) -> int:
        return hash((len(self.steps), len(self.outputs)))  # engines look them up at every step

    @classmethod
    def of(cls, values: Sequence[Value], n_columns: int, n_weights: int) -> "Formulas":
        terms = list(walk(values))
        operands = [*values, *(operand for term in terms for operand in term.operands)]
        constants = list(dict.fromkeys(float(value) for value in operands if not isinstance(value, Term)))
        places: dict[Value, int] = {value: n_columns + n_weights + i for i, value in enumerate(constants)}
        depths: dict[Value, int] = {}
        for term in terms:
            if term.operands:
                depths[term] = 1 + max(depths.get(operand, 0) for operand in term.operands)
            else:
                places[term] = term.slot + (n_columns if term.operation == "weight" else 0)

        steps: dict[Step, int] = {}  # equal ones are taken once
        for term in sorted((term for term in terms if term.operands), key=lambda term: (depths[term], term.operation)):
            step = Step(term.operation, tuple(places[operand] for operand in term.operands))
            places[term] = steps.setdefault(step, n_columns + n_weights + len(constants) + len(steps))
        return cls(n_columns, n_weights, tuple(constants), tuple(steps), tuple(places[value] for value in values))

    @classmethod
    def passing(cls, first: int, n_columns: int, n_weights: int) -> "Formulas":
        """The columns from `first` on, as they are."""
        return cls(n_columns, n_weights, (), (), tuple(range(first, n_columns)))

    @property
    def first_step(self) -> int:
        """The place of the first step's result."""
        return self.n_columns + self.n_weights + len(self.constants)

    def is_sound(self) -> bool:
        """Whether each step takes only what is there before it. The kernels check no bounds."""
        return all(0 <= place < self.first_step + len(self.steps) for place in self.outputs) and all(
            N_OPERANDS.get(operation) == len(operands) and all(0 <= place < own for place in operands)
            for own, (operation, operands) in enumerate(self.steps, self.first_step)
        )

    def values(self, weights: Sequence[float] | None = None) -> list[Value]:
        """The outputs as terms again, or with these numbers in the place of the weights."""
        row: list[Value] = [Term("column", slot=slot) for slot in range(self.n_columns)]
        row += [Term("weight", slot=slot) for slot in range(self.n_weights)] if weights is None else weights
        row += self.constants
        for operation, operands in self.steps:
            row.append(apply(operation, *(row[place] for place in operands)))
        return [row[place] for place in self.outputs]


class PlainFormulas(nn.Module):
    """Evaluates formulas in plain torch: (batch, columns) and (weights,) or (batch, weights) -> (batch, outputs)."""

    constants: Tensor
    places: Tensor

    def __init__(self, formulas: Formulas, dtype: torch.dtype = torch.float32) -> None:
        super().__init__()
        self.stages: list[tuple[str, int]] = []  # an operation, and how many steps take it at once
        places: list[int] = []
        for operation, steps in _stages(formulas):
            self.stages.append((operation, len(steps)))
            places += [place for operands in zip(*steps, strict=True) for place in operands]
        # Each as a rounded value and the rest, so that a module which is later made double has all their digits.
        exact = torch.tensor(formulas.constants, dtype=torch.float64)
        rest = (exact - exact.to(dtype)).nan_to_num(0, 0, 0)
        self.register_buffer("constants", torch.stack([exact, rest]).to(dtype), persistent=False)
        self.register_buffer("places", torch.tensor([*places, *formulas.outputs], dtype=torch.long), persistent=False)

    def forward(self, columns: Tensor, weights: Tensor) -> Tensor:
        constants = self.constants.double().sum(0) if columns.dtype == torch.float64 else self.constants[0]
        shared = [values.to(columns.dtype).expand(columns.shape[0], -1) for values in (weights, constants)]
        row, start = torch.cat([columns, *shared], 1), 0
        for operation, size in self.stages:
            stop = start + size * N_OPERANDS[operation]
            operands = row.index_select(1, self.places[start:stop]).split(size, 1)
            row, start = torch.cat([row, OPERATIONS[operation](*operands)], 1), stop
        return row.index_select(1, self.places[start:])


def _stages(formulas: Formulas) -> Iterator[tuple[str, list[tuple[int, ...]]]]:
    """Runs of like steps, none of which needs another of its run."""
    known = formulas.first_step
    for operation, steps in groupby(formulas.steps, lambda step: step.operation):
        run: list[tuple[int, ...]] = []
        for step in steps:
            if max(step.operands) >= known:
                yield operation, run
                known, run = known + len(run), []
            run.append(step.operands)
        yield operation, run
        known += len(run)


_LONGEST_LABEL = 12  # terms; a longer formula is drawn as f(x), f(w) or f(x,w)
_SIGNS = {"add": ("+", 1), "mul": ("*", 2), "div": ("/", 2), "pow": ("^", 3), "greater": (">", 0)}


def as_text(value: Value, name_of: Callable[[Value], str | None], binding: int = 0) -> str:
    """The formula as one would write it. `name_of` names numbers and leaves, and any other term that it wants to."""
    if (name := name_of(value)) is not None:
        return f"({name})" if name.startswith("-") and binding > 2 else name
    assert isinstance(value, Term)
    if value.operation not in _SIGNS:
        return f"{value.operation}({','.join(as_text(operand, name_of) for operand in value.operands)})"
    sign, own = _SIGNS[value.operation]
    left = as_text(value.operands[0], name_of, own + (sign == "^"))
    right = as_text(value.operands[1], name_of, own + (sign in "/^"))
    text = f"-{right}" if (left, sign) == ("-1", "*") else f"{left}{sign}{right}"
    return f"({text})" if own < binding else text.replace("+-", "-")


def short_number(number: float) -> str:
    """With three digits, or as a fraction of pi."""
    for denominator in (1, 2, 4):
        numerator = number * denominator / math.pi
        if 0.5 < abs(numerator) < 9 and abs(numerator - round(numerator)) < 1e-6:
            factor = {1: "", -1: "-"}.get(round(numerator), f"{round(numerator)}*")
            return f"{factor}pi" if denominator == 1 else f"{factor}pi/{denominator}"
    return f"{number:.3g}"


def label_of(value: Value) -> str:
    """The formula as a drawing shows it, or only what it depends on if it is long."""
    terms = list(walk([value]))
    if len(terms) > _LONGEST_LABEL or any(term.operation == "unknown" for term in terms):
        operations = {term.operation for term in terms}
        return f"f({','.join(name for name, leaf in (('x', 'column'), ('w', 'weight')) if leaf in operations)})"

    def name_of(value: Value) -> str | None:
        if not isinstance(value, Term):
            return short_number(value)
        return None if value.operands else f"{'x' if value.operation == 'column' else 'w'}{value.slot}"

    return as_text(value, name_of)
