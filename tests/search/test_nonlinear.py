"""Controls that enter the Hamiltonian through functions, against SciPy."""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st

import problems
import qutip_igrape as ig
import reference
from qutip_igrape._control.parameters import Drive, ParameterMap
from qutip_igrape._control.waveforms import Limits
from systems import X, Y, Z, ghz

LINES = ig.Electronics.gaussian(0.25, 1.5)


def mixer(column):
    """Saturates, and shifts the qubit's frequency with the power."""
    return [
        (X, lambda u: np.tanh(2 * u[:, column]) / 2),
        (Z, lambda u: 0.1 + 0.2 * (u[:, column] ** 2 + u[:, column + 1] ** 2)),
    ]


def register(count, lower=-1):
    controls = [(operator, site) for site in range(count) for operator in (0 * X, Y)]
    couplers = [(0.3 * (Z & Z), (site, site + 1)) for site in range(count - 1)]
    terms = [((op, site), function) for site in range(count) for op, function in mixer(2 * site)]
    system = ig.ControlSystem.from_terms(
        [2] * count, [], controls, couplers, lower, 1, nonlinear=terms
    )
    whole = [(qutip.expand_operator(op, [2] * count, site), f) for (op, site), f in terms]
    return system, whole


def played(result, system, nonlinear, ket, lines=None):
    rows, step = reference.arriving(result, lines)
    values = [function(rows[:, : len(system.controls)]) for _, function in nonlinear]
    operators = [*system.controls, *system.couplers, *(operator for operator, _ in nonlinear)]
    return reference.play(system.drift, operators, np.column_stack([rows, *values]), step, ket)


@pytest.mark.parametrize(
    ("strategy", "options"),
    [
        ("grape", {}),
        ("bisect", {}),
        ("sweep", {}),
        ("sweep", {"electronics": LINES}),
        ("grape", {"bandwidth": 1.0, "freq_offsets": [-0.003, 0.003]}),
        pytest.param("grape", {"noise": [ig.Deviation((Z, 0), 0.003)]}, marks=pytest.mark.slow),
    ],
)
def test_every_strategy_follows_the_functions(strategy, options, tmp_path):
    system, nonlinear = register(3)
    result = ig.optimize_state_igrape(system, ghz(3), None, strategy, seed=0, **options)
    ket = played(result, system, nonlinear, qutip.basis(8, 0), options.get("electronics"))
    reference.agrees(result, abs(np.vdot(ghz(3).full(), ket)) ** 2)
    result.save(tmp_path / "pulse")
    loaded = ig.load_result(tmp_path / "pulse")
    assert loaded.fidelity_at() == pytest.approx(result.fidelity, abs=1e-9)
    assert (loaded.hamiltonian()(1.1) - result.hamiltonian()(1.1)).norm() < 1e-12


def test_bounds_that_leave_out_zero_and_the_hamiltonian():
    system, nonlinear = register(1, lower=[0.1, -1])
    assert system.drift.norm() < 1e-12 and system.controls[0].norm() < 1e-12
    result = ig.optimize_gate(system, Y, seed=0)
    ket = played(result, system, nonlinear, qutip.basis(2, 0))
    options = {"method": "dop853", "atol": 1e-10, "rtol": 1e-9}
    solved = qutip.sesolve(result.hamiltonian(), qutip.basis(2, 0), result.time, options=options)
    assert abs(ket[1]) ** 2 > 0.99 and np.allclose(
        solved.final_state.full().ravel(), ket, atol=1e-5
    )


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.booleans())
def test_the_pull_back_is_the_derivative(seed, has_lines):
    model, rng = register(1)[0]._model, np.random.default_rng(seed)
    limits = Limits(model.control_norms, model.lower, model.upper, model.rest, (), 0.0)
    lines = LINES if has_lines else None
    drive = Drive(limits, 0.25, (0, 1), (0, 1), lines=lines, nonlinear=model.nonlinear)
    mapping = ParameterMap(drive, drive.waveform(6, 1))
    values, step = rng.uniform(-0.9, 0.9, (2, 6, 2))
    weights = rng.normal(size=mapping.coefficients(values).shape)
    moved = mapping.coefficients(values + 1e-6 * step) - mapping.coefficients(values - 1e-6 * step)
    slope = np.vdot(mapping.pull_back(values, weights[..., None]), step)
    assert slope == pytest.approx(np.vdot(weights, moved) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("levels", [3, 4])
@pytest.mark.slow
def test_a_cz_through_a_tunable_coupler(levels):
    problem = problems.tunable_cz()
    result = ig.optimize_gate(**problem, seed=0)
    drift, controls, nonlinear = problems.coupler_parts(levels)
    idle = drift + sum(function(np.zeros((1, 2)))[0] * op for op, function in nonlinear)
    vectors, system, total = np.linalg.eigh(idle.full())[1], ig.ControlSystem(drift, controls), 0
    for a, b in np.ndindex(2, 2):
        ket = qutip.Qobj(vectors[:, np.argmax(abs(vectors[a * levels**2 + b]))])
        final = played(result, system, nonlinear, ket, problem["electronics"])
        total += (
            (-1) ** (a * b) * np.exp(-1j * result.phases @ [a, 0, b]) * np.vdot(ket.full(), final)
        )
    assert abs(total / 4) ** 2 == pytest.approx(result.fidelity, abs=1e-7)
    assert result.fidelity >= 0.9999 and result.evo_time == 30


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda u: u[7000], r"nonlinear\[0\] raised IndexError"),
        (lambda u: u, "one value for each row"),
        (lambda u: np.where(u[:, 0] < 0, np.nan, 1), "NaN"),
        (lambda u: 1j * u[:, 0], "complex"),
    ],
)
def test_a_bad_function_is_named(function, message):
    with pytest.raises(ValueError, match=message):
        ig.ControlSystem(Z, [X], nonlinear=[(Y, function)])


def test_what_cannot_be_followed_is_refused(tmp_path):
    system, target = register(1)[0], qutip.basis(2, 1)
    result = ig.optimize_state_igrape(system, target, checkpoint=tmp_path / "run", seed=0)
    again = ig.optimize_state_igrape(system, target, checkpoint=tmp_path / "run", seed=0)
    assert np.array_equal(result.final_amps, again.final_amps)
    result.save(tmp_path / "pulse")
    with pytest.raises(ValueError, match="Build the system again"):
        ig.optimize_state_igrape(ig.load_result(tmp_path / "pulse").system, target)


def stark_error(result, scale, gate):
    """Of an X/Y drive whose power shifts the qubit."""
    total = np.eye(2)
    for x, y in scale * result.final_amps:
        field = x * qutip.sigmax() + y * qutip.sigmay() + 0.4 * (x**2 + y**2) * qutip.sigmaz()
        total = (-0.5j * result.dt * field).expm().full() @ total
    return 1 - abs(np.trace(gate.dag().full() @ total)) ** 2 / 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"freq_offsets": [0, 1e-4]}, {"noise": [ig.Deviation(qutip.sigmaz(), 1e-4)]}]
)
def test_a_stark_shift_under_amp_scales(options):
    x, y, z = qutip.jmat(0.5)
    stark = (0.4 * z, lambda u: (u**2).sum(axis=1))
    system = ig.ControlSystem(0 * z, [x, y], (), -1, 1, nonlinear=[stark])
    gate = qutip.sigmax()
    result = ig.optimize_gate(system, gate, amp_scales=[0.98, 1.02], seed=0, **options)
    assert result.goal_achieved
    for scale in (0.98, 1.0, 1.02):
        error = stark_error(result, scale, gate)
        assert error < 3e-3
        assert result.fidelity_at(scale) == pytest.approx(1 - error, abs=1e-9)


def test_steps_with_stark_shifts_under_amp_scales():
    x, y, z = qutip.jmat(0.5)
    starks = [((0.2 * z, k), lambda u, k=k: u[:, 2 * k] ** 2) for k in range(3)]
    drives = [(op, k) for k in range(3) for op in (x, y)]
    couplers = [(z & z, (0, 1)), (z & z, (1, 2))]
    system = ig.ControlSystem.from_terms([2] * 3, [], drives, couplers, -2, 2, nonlinear=starks)
    target = ig.targets.ghz(3)
    result = ig.optimize_state_igrape(
        system, target, strategy="sweep", amp_scales=[0.995, 1.005], seed=0
    )
    assert result.goal_achieved
    shifts = [qutip.expand_operator(0.2 * z, [2] * 3, k) for k in range(3)]
    amps = 1.005 * result.final_amps
    rows = np.hstack([amps, amps[:, ::2] ** 2, result.coupler_amps])
    operators = [*system.controls, *shifts, *system.couplers]
    final = reference.play(system.drift, operators, rows, result.dt, qutip.basis([2] * 3, [0] * 3))
    true = abs(np.vdot(target.full(), final)) ** 2
    assert result.member_fidelities[1.005, 0.0] == pytest.approx(true, abs=1e-8)
