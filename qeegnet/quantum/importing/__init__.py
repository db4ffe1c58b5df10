"""Turns a circuit of PennyLane, Qiskit or OpenQASM into our description of it."""
