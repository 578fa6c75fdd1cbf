"""An OpenPulse player, on the reference parser and SciPy. It shares nothing with our writer."""

import re
from dataclasses import dataclass

import numpy as np
import openpulse
import qutip
from openpulse import ast
from scipy.linalg import expm


def number(node):
    if isinstance(node, ast.UnaryExpression):
        return -number(node.expression)
    if isinstance(node, ast.BinaryExpression):
        sign = 1 if node.op.name == "+" else -1
        return number(node.lhs) + sign * number(node.rhs)
    return node.value * (1j if isinstance(node, ast.ImaginaryLiteral) else 1)


@dataclass
class Line:
    frequency: float
    samples: np.ndarray
    scale: float = 1.0
    shift: float = 0.0


class Program:
    def __init__(self, path):
        text = path.read_text()
        statements = openpulse.parse(text).statements
        constants = [s for s in statements if isinstance(s, ast.ConstantDeclaration)]
        self.sample_time, *scales = (s.init_expression.value for s in constants)
        (cal,) = (s for s in statements if isinstance(s, ast.CalibrationStatement))
        (defcal,) = (s for s in statements if isinstance(s, ast.CalibrationDefinition))
        values = {s.identifier.name: s.init_expression for s in cal.body}
        lines = {}
        for call in (statement.expression for statement in defcal.body):
            frame, argument = call.arguments
            if call.name.name == "play":
                samples = np.array([number(value) for value in values[argument.name].values])
                lines[frame.name] = Line(number(values[frame.name].arguments[1]), samples)
            else:
                lines[frame.name].shift += number(argument)
        self.lines = list(lines.values())
        for line, scale in zip(self.lines, scales):
            line.scale = scale
        self.qubits = [int(qubit.name[1:]) for qubit in defcal.qubits]
        self.stated = float(re.search(r"(?:fidelity|Expectation) (-?[\d.]*\d)", text)[1])

    def play(self, drift, ket, frame=0.0, couplers=(), steps=8):
        """One drive for each site, then the couplers. `drift` is in rad/ns, rotating at `frame` Hz.

        The final state is the one that later pulses on the shifted frames would meet.
        """
        dims, dt = drift.dims[0], self.sample_time / steps
        ladders = [qutip.expand_operator(qutip.destroy(d), dims, s) for s, d in enumerate(dims)]
        ladders = [a.full() for a in ladders]
        drives, switches = self.lines[: len(dims)], self.lines[len(dims) :]
        offsets = [2e-9 * np.pi * (line.frequency - frame) for line in drives]
        count, ket = len(drives[0].samples) * steps, ket.full()
        for step in range(count):
            time, sample = (step + 0.5) * dt, step // steps
            hamiltonian = drift.full()
            for line, offset, a in zip(drives, offsets, ladders):
                z = line.scale * line.samples[sample] * np.exp(1j * offset * time)
                hamiltonian += z * a + np.conj(z) * a.T
            for line, coupler in zip(switches, couplers, strict=True):
                hamiltonian += line.samples[sample] * coupler.full()
            ket = expm(-1j * dt * hamiltonian) @ ket
        for line, offset, a in zip(drives, offsets, ladders):
            ket = expm(1j * (offset * count * dt + line.shift) * a.T @ a) @ ket
        return qutip.Qobj(ket, dims=[dims, [1] * len(dims)])
