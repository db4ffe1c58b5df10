"""Reads OpenQASM with Qiskit's parsers.

Version 3 declares free parameters with `input`. Version 2 has none, so there the program must call one gate of its own,
whose parameters are then free. That is the form in which we export circuits.
"""

import math
import re
from functools import partial
from pathlib import Path
from typing import Any

from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit import Parameter, ParameterExpression

from qeegnet.errors import InputError, first_line
from qeegnet.text import read_text

# The parser's own functions take only numbers. These stand in for them, and give Qiskit's name and that of `math`.
_FUNCTIONS = {name: (name, name) for name in ("sin", "cos", "tan", "exp")} | {"ln": ("log", "log")}
_FUNCTIONS |= {f"a{name}": (f"arc{name}", f"a{name}") for name in ("sin", "cos", "tan")} | {"sqrt": ("", "sqrt")}


def read_qasm(path: Path) -> QuantumCircuit:
    text = read_text(path.expanduser())
    code = re.sub(r"(?s)//[^\n]*|/\*.*?\*/", lambda comment: "\n" * comment[0].count("\n"), text)
    if not code.strip():
        raise InputError(f"{path} is empty. Export the circuit again.")
    version = re.search(r"OPENQASM\s+(\d)", code)
    is_version_2 = version[1] == "2" if version else "qelib1.inc" in code
    try:
        return _version_2(code, path) if is_version_2 else qasm3.loads(_with_ordered_parameters(code))
    except InputError:
        raise
    except ImportError:
        raise InputError('OpenQASM 3 needs an extra. In the qeegnet checkout, run: pip install ".[qiskit]"') from None
    except Exception as error:
        raise InputError(f"{path}{_fault(error)}. Mend the file, or put that in a way that Qiskit reads.") from error


def _with_ordered_parameters(code: str) -> str:
    """Qiskit's reader of version 3 binds a gate's arguments by the alphabet. So we give them names in that order."""

    def renamed(gate: re.Match[str]) -> str:
        names = {name: f"_{i:05}_{name}" for i, name in enumerate(re.findall(r"\w+", gate["parameters"]))}
        return gate["start"] + re.sub(r"\w+", lambda word: names.get(word[0], word[0]), gate["rest"])

    return re.sub(r"(?P<start>\bgate\s+\w+\s*)(?P<rest>\((?P<parameters>[^)]*)\)[^}]*)", renamed, code)


def _fault(error: BaseException) -> str:
    message = getattr(error, "message", None) or str(error)
    if found := re.match(r"(?:<input>:|L)?(\d+)[,:]C?\d+: (.*)", message):
        return f", line {found[1]}: {found[2].rstrip('.')}"
    cause = error.__cause__
    token = getattr(cause.args[0], "offendingToken", None) if cause and cause.args else None
    return f", line {token.line}: {token.text!r} is not expected there" if token else f": {first_line(error)}"


def _function(name: str, value: Any) -> Any:
    method, plain = _FUNCTIONS[name]
    if not isinstance(value, ParameterExpression):
        return getattr(math, plain)(value)
    return getattr(value, method)() if method else value**0.5


def _version_2(code: str, path: Path) -> QuantumCircuit:
    defined = re.findall(r"\bgate\s+(\w+)", code)  # the file's own definition counts, whatever Qiskit means by its name
    known = [instruction for instruction in qasm2.LEGACY_CUSTOM_INSTRUCTIONS if instruction.name not in defined]
    circuit = qasm2.loads(
        re.sub(rf"\b({'|'.join(_FUNCTIONS)})(?=\s*\()", r"free_\1", code),
        include_path=(path.parent, *qasm2.LEGACY_INCLUDE_PATH),
        custom_instructions=known,
        custom_classical=[qasm2.CustomClassical(f"free_{name}", 1, partial(_function, name)) for name in _FUNCTIONS],
    )
    declared = dict(re.findall(r"\bgate\s+(\w+)\s*\(([^)]+)\)", code))
    standard = {instruction.name for instruction in qasm2.LEGACY_CUSTOM_INSTRUCTIONS}
    calls = [one for one in circuit.data if one.name in declared.keys() - standard]
    if len(calls) != 1:
        raise InputError(
            f"{path} has no free parameters, as OpenQASM 2 knows none. Put the circuit in one gate, as in "
            "`gate model(x0, x1, w0) a, b { ... }`, and call that once. Or use OpenQASM 3's `input float x0;`."
        )
    free = circuit.copy_empty_like()
    for one in circuit.data:
        if one.name == calls[0].name:
            one.operation.params = [Parameter(name.strip()) for name in declared[one.name].split(",")]
            free.compose(one.operation.definition, one.qubits, inplace=True)
        else:
            free.append(one)
    return free
