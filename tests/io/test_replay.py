"""Each file is read back and played under the instrument's own Hamiltonian."""

import re

import numpy as np
import pytest
import qutip
from scipy.linalg import expm

import qutip_igrape as ig
from systems import X, Y, random_ket

A3 = qutip.destroy(3)


def designed(controls):
    levels = controls[0].shape[0]
    system = ig.ControlSystem(0.3 * qutip.num(levels) ** 2, controls, (), -2, 2)
    return ig.optimize_state_igrape(system, random_ket([levels], 3), seed=0)


def replayed(result, drives, dt):
    ket = result.initial.full()
    for drive in drives:
        ket = expm(-1j * dt * (result.system.drift.full() + drive)) @ ket
    return abs(np.vdot(result.target.full(), ket)) ** 2


@pytest.mark.parametrize(
    "controls",
    [[X, Y], [Y, X], [X / 2, -Y / 2], [X + Y, Y - X], qutip.jmat(1)[:2], qutip.jmat(1.5)[1::-1]],
)
def test_bruker(controls, tmp_path):
    result = designed(controls)
    shape = ig.io.read_bruker(ig.io.write_bruker(result, tmp_path, time_unit="ms")[0])
    ix, iy, _ = (op.full() for op in qutip.jmat((controls[0].shape[0] - 1) / 2))
    rates = 2 * np.pi * shape.peak_field * shape.amplitude / 100 / 1e3
    drives = [
        w * (np.cos(p) * ix + np.sin(p) * iy) for w, p in zip(rates, -np.radians(shape.phase))
    ]
    dt = 1e3 * shape.duration / len(drives)
    assert replayed(result, drives, dt) == pytest.approx(result.fidelity, abs=1e-7)


@pytest.mark.parametrize(
    "controls",
    [
        [X, Y],
        [Y, X],
        [Y],
        [X, 3 * Y],
        [A3 + A3.dag(), 1j * (A3.dag() - A3)],
        [qutip.momentum(3), qutip.position(3)],
    ],
)
def test_openpulse(controls, tmp_path):
    result = designed(controls)
    text = ig.io.write_openpulse(result, tmp_path / "p", time_unit="ns").read_text()
    scales = map(float, re.findall(r"full_scale_\w+ = (.*);", text))
    waves = re.findall(r"waveform \w+ = {(.*)}", text.replace("im", "j"))
    z = sum(
        s * np.array([complex(x) for x in w.replace(" ", "").split(",")])
        for s, w in zip(scales, waves)
    )
    a = qutip.destroy(controls[0].shape[0]).full()
    dt = float(re.search(r"sample_time = (.*)ns", text)[1])
    found = replayed(result, [x * a + np.conj(x) * a.T for x in z], dt)
    assert found == pytest.approx(result.fidelity, abs=1e-7)


def test_what_no_instrument_plays_is_refused(tmp_path):
    with pytest.raises(ValueError, match="not Ix and Iy"):
        ig.io.write_bruker(designed([A3 + A3.dag(), 1j * (A3.dag() - A3)]), tmp_path, time_unit="s")
    odd = qutip.Qobj(np.diag([1, 3], 1))
    with pytest.raises(ValueError, match="no port plays them"):
        ig.io.write_openpulse(
            designed([odd + odd.dag(), 1j * (odd - odd.dag())]), tmp_path / "p", time_unit="s"
        )
    assert not list(tmp_path.iterdir())
