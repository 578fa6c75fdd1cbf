"""QuTiP's forms of a Hamiltonian, and a user's own names and units."""

import csv

import matplotlib.pyplot as plt
import numpy as np
import openpulse
import pytest
import qutip

import qutip_igrape as ig
from systems import X, Y, Z, solved

ONE = qutip.basis(2, 1)


def drive(t):
    return 0.3 * np.cos(t)


@pytest.mark.parametrize(
    "system",
    [
        [Z / 2, [X, drive]],
        [Z / 4, [X, np.linspace(0, 0.2, 7)], Z / 4],
        qutip.QobjEvo([Z / 2, [X, lambda t, size: size * t]], args={"size": 0.01}),
    ],
    ids=["function", "samples", "QobjEvo"],
)
def test_each_time_dependent_term_is_a_control(system):
    result = solved(system, ONE, evo_time=8, amp_lbound=-0.5, amp_ubound=0.5)
    assert (result.system.drift, result.system.controls) == (Z / 2, [X])
    assert abs(result.final_amps).max() <= 0.5


def test_a_coefficient_that_works_comes_back():
    result = solved([[X, lambda t: np.pi / 4]], ONE, evo_time=2)
    assert result.final_amps == pytest.approx(np.pi / 4)


def test_an_array_is_a_state():
    result = ig.optimize_state_igrape([Z, [X, drive]], np.array([0, 1j]), np.array([1, 0]), seed=0)
    assert result.goal_achieved
    assert result.target == 1j * ONE


@pytest.mark.parametrize(
    ("system", "message"),
    [
        ([Z, X], "no time-dependent term"),
        ([Z, [X, lambda t: np.exp(1j * t)]], "is complex"),
        ([Z, [X, lambda t, size: size]], "cannot be evaluated"),
        (qutip.QobjEvo(lambda t: t * X), "returns an operator"),
        ([Z, [qutip.num(3), drive]], r"system\[1\] has dims"),
    ],
)
def test_what_cannot_be_meant(system, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ig.optimize_state_igrape(system, ONE)


def test_names_reach_everything_and_stay_text(tmp_path):
    names = ["=I(t), $x_$", 'Q "*/ y']
    system = ig.ControlSystem(
        Z,
        [X, Y],
        (),
        -1,
        1,
        site_names=["NV $1"],
        control_names=names,
        time_unit="us",
        amp_unit="rad/us",
    )
    solved(system, ONE).save(tmp_path / "result")
    result = ig.load_result(tmp_path / "result")
    assert "NV $1" in str(result)
    ig.io.write_csv(result, tmp_path / "pulse.csv")
    heading = next(csv.reader((tmp_path / "pulse.csv").read_text("utf-8-sig").splitlines()))
    assert "us" in heading[0]
    assert all(name in cell and cell[0] != "=" for name, cell in zip(names, heading[1:]))
    ig.io.write_openpulse(result, tmp_path / "pulse.qasm")
    assert openpulse.parse((tmp_path / "pulse.qasm").read_text()).statements
    figure = ig.plotting.pulse(result)
    figure.canvas.draw()
    assert any(ax.get_xlabel() == "time (us)" for ax in figure.axes)
    plt.close(figure)
