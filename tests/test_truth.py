"""Inputs on which a number could be false, or another problem solved: the right outcome of each."""

import concurrent.futures
import multiprocessing
import warnings

import numpy as np
import pytest
import qutip
import scipy.sparse
from qutip import basis, tensor

import qutip_igrape as ig
import reference
from systems import chain

X, Y, Z, ONE, N = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.qeye(2), qutip.num(2)


def state(*arguments, **keywords):
    return ig.optimize_state_igrape(*arguments, **dict(seed=0, progress_bar=False) | keywords)


def gate(*arguments, **keywords):
    return ig.optimize_gate(*arguments, **dict(seed=0, progress_bar=False) | keywords)


def bounded(drift, controls, low=-1, high=1):
    return ig.ControlSystem(drift, controls, amp_lbound=low, amp_ubound=high)


def table(folder, text, **keywords):
    (folder / "t.csv").write_text(text)
    return ig.devices.read_spin_table(folder / "t.csv", **keywords)


def played(result, initial, c_ops=()):
    options = dict(atol=1e-11, rtol=1e-9, max_step=result.dt / 2, nsteps=10**8)
    return qutip.mesolve(
        result.hamiltonian(), initial, result.time[[0, -1]], c_ops, options=options
    ).final_state


# A reported number is that of the pulse


def test_collapse_operator_that_reaches_past_the_gate():
    jump = 0.1 * (tensor(Z, ONE) + tensor(ONE, Z))
    whole, local = (
        gate(chain(2), (X, [0]), c_ops=[c], evo_time=5) for c in (jump, 0.1 * tensor(Z, ONE))
    )
    assert whole.noisy_fidelity == pytest.approx(local.noisy_fidelity, abs=0.02)


@pytest.mark.slow
def test_sweep_continued_under_other_couplings():
    def system(more):
        links = [(k, k + 1) for k in range(12)]
        return ig.ControlSystem.from_terms(
            [2] * 13,
            [(0.002 * tensor(N, N), e) for e in links] + more,
            [(o, k) for k in range(13) for o in (X, Y)],
            [(0.3 * tensor(X, X), e) for e in links],
            -1,
            1,
        )

    target, crossed = (
        ig.targets.ghz(13),
        system([(0.03 * tensor(N, N), (k, 12 - k)) for k in range(5)]),
    )
    result = state(crossed, target, init_amps=state(system([]), target), fid_err_targ=0.3)
    assert result.fidelity == pytest.approx(
        abs(target.overlap(played(result, basis([2] * 13, [0] * 13)))) ** 2, abs=1e-5
    )


def test_tiny_amplitudes():
    result = state(bounded(Z, [1e9 * X, 1e9 * Y], -1e-9, 1e-9), basis(2, 1))
    assert ig.simulate(result, []).fidelity == pytest.approx(
        result.fidelity, abs=1e-5
    )  # QuTiP merges close coefficients


def test_offset_on_a_restricted_space():
    a, b = qutip.enr_destroy([3, 3], 2)
    start, target = qutip.enr_fock([3, 3], 2, [1, 0]), qutip.enr_fock([3, 3], 2, [0, 1])
    result = state(bounded(0.3 * (a.dag() * b + b.dag() * a), [a.dag() * a]), target, start)
    assert result.fidelity_at(freq_offset=0.05) == pytest.approx(
        result.fidelity
    )  # a common detuning commutes
    assert abs(target.overlap(played(result, start))) ** 2 == pytest.approx(
        result.fidelity, abs=1e-5
    )


def test_leakage_of_a_site_that_takes_no_part():
    result = state(chain(4, levels=3), basis(3, 1), basis([3] * 4, [0, 0, 0, 2]), subsystem=[0])
    assert ig.simulate(result, []).leakage == pytest.approx(1)


# The problem that is solved is the one that was given


def test_ppm_in_the_labels(tmp_path):
    with pytest.raises(ValueError, match="ppm"):
        table(tmp_path, "spin,H1 [ppm],H2 [ppm]\nH1 [ppm],7.2,\nH2 [ppm],8.1,3.4\n")


def test_field_given_and_no_unit_named(tmp_path):
    with pytest.raises(ValueError, match="gives no shift in ppm"):
        table(tmp_path, ",C1,C2\nC1,21.5,\nC2,0.1,171.2\n", spectrometer_mhz=500)


def test_spins_that_are_only_numbered(tmp_path):
    system = table(
        tmp_path,
        "ppm,7,8,isotope\n7,3.8,,1H\n8,10.5,2.8,1H\n",
        spectrometer_mhz=500,
        coupling="full",
    )
    assert abs(system.drift[1, 1] - system.drift[2, 2]) == pytest.approx(2 * np.pi * 500, rel=1e-3)


def test_a_number_as_a_coefficient_is_drift():
    result = state([[Z, 0.7], [X, lambda t: 0.3]], basis(2, 1), evo_time=5)
    assert result.system.drift == 0.7 * Z and result.system.controls == [X]


def test_an_uneven_pair_must_be_named():
    system = ig.ControlSystem.from_terms([2, 2], [], [(X, 0), (Y, 0), (X, 1), (0.9 * Y, 1)])
    with pytest.raises(ValueError, match="Name all the pairs"):
        state(system, basis([2, 2], [1, 1]), max_magnitude=1)


def test_there_is_no_shortest_pulse_without_bounds():
    with pytest.raises(ValueError, match="needs bounds"):
        state(ig.ControlSystem(Z, [X]), basis(2, 1), evo_time="shortest")


def test_a_power_law_needs_a_geometric_grid():
    grid = np.linspace(1e-9, 0.1, 1000)
    with pytest.raises(ValueError, match="geomspace"):
        state(bounded(Z, [X]), basis(2, 1), noise=[ig.Deviation(Z, spectrum=(grid, 1e-6 / grid))])


def test_controls_that_qutip_merged():
    def guess(t):
        return 0.1

    result = gate(qutip.QobjEvo([0 * Z, [X, guess], [Y, guess]]), qutip.gates.snot(), evo_time=5)
    assert (
        result.goal_achieved or "merge" in result.termination_reason
    )  # QobjEvo has made one control, X + Y


def test_a_result_restates_its_problem():
    first = state(chain(3), basis([2, 2], [1, 0]), subsystem=[2, 0])
    again = ig.optimize_state_igrape(first.system, first.target, **first.options)
    assert played(again, basis([2] * 3, [0] * 3)).ptrace(2)[1, 1].real > 0.99


def test_power_counts_from_zero():
    result = state(bounded(0 * Z, [X, X], [0.5, 0], 2), basis(2, 1), evo_time=1, power_penalty=0.01)
    assert np.ptp(result.final_amps.mean(0)) < 0.1


def test_start_from_a_system_with_other_bounds():
    first = state(bounded(Z / 2, [X, Y], 0.2), basis(2, 1), evo_time=5)
    assert (
        state(bounded(Z / 2, [X, Y]), basis(2, 1), init_amps=first, fid_err_targ=0.9).fidelity
        > 0.99
    )


def test_accuracy_factor_means_what_it_does_in_qtrl():
    optim = ig.create_pulse_optimizer(
        chain(2), basis([2, 2], [0, 0]), ig.targets.ghz(2), 50, 8.0, fid_err_targ=1e-8
    )
    optim.termination_conditions.accuracy_factor = 1e7
    optim.dynamics.initialize_controls(np.random.default_rng(0).uniform(-1, 1, (50, 4)))
    assert optim.run_optimization().fid_err < 1e-6


def test_checkpoint_of_a_gate_on_other_sites(tmp_path):
    gate(chain(4), (qutip.gates.cnot(), [0, 1]), checkpoint=tmp_path / "job")
    with pytest.raises(ValueError, match="checkpoint"):
        gate(chain(4), (qutip.gates.cnot(), [2, 3]), checkpoint=tmp_path / "job")


def test_gate_with_other_sites():
    system = bounded(qutip.qzero([3, 4]), [tensor(qutip.position(3), qutip.qeye(4))])
    with pytest.raises(ValueError, match="dims"):
        gate(system, qutip.qeye([2, 3, 2]), evo_time=1)


def test_one_duration_one_plan():
    by_slots, by_time = (
        state(chain(6), ig.targets.ghz(6), **given)
        for given in (dict(num_tslots=600), dict(evo_time=30))
    )
    assert by_slots.strategy == by_time.strategy


# Limits and options hold


def test_a_stop_covers_the_master_equation(monkeypatch):
    monkeypatch.setattr("qutip_igrape._search.verdict._GRACE", -1)
    result = state(chain(8), ig.targets.ghz(8), c_ops="device", callback=lambda now: True)
    assert result.noisy_fidelity is None and "not checked" in result.termination_reason
    assert result.fidelity == pytest.approx(reference.fidelity(result, ig.targets.ghz(8)), abs=1e-9)


@pytest.mark.slow
def test_batch_of_sweeps_in_a_process_pool():
    with (
        concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        optimizer = ig.IGrapeOptimizer(chain(6), strategy="sweep", executor=pool, seed=0)
        assert all(
            result.goal_achieved
            for result in optimizer.run_batch([ig.targets.ghz(6), ig.targets.w(6)])
        )


# The advice can help


def test_symmetry_forbids_a_gate():
    system = bounded(tensor(Z, Z), [tensor(s, ONE) + tensor(ONE, s) for s in (X, Y)])
    assert "symmetr" in gate(system, qutip.gates.cnot(), evo_time=10).termination_reason


def test_qudit_gate_as_an_array():
    with pytest.raises(ValueError, match="Qobj"):
        gate(
            bounded(qutip.qzero([3, 5]), [tensor(qutip.position(3), qutip.qeye(5))]),
            (np.eye(6), [0, 1]),
        )


@pytest.mark.parametrize(
    ("jump", "word"),
    [
        ([qutip.sigmam(), lambda t: 0.1], "time"),
        (qutip.lindblad_dissipator(qutip.sigmam()), "super"),
    ],
)
def test_other_forms_of_collapse_operator(jump, word):
    try:
        assert gate([Z, [X, lambda t: 0]], X, c_ops=[jump]).noisy_fidelity < 1
    except (TypeError, ValueError) as error:
        assert word in str(error)


def test_sparse_couplings():
    couplings = scipy.sparse.csr_array([[0, 160.0], [160.0, 0]])
    assert ig.devices.nmr_system([0, 0], couplings, ["13C", "1H"]).drift.norm() > 0


def test_sites_that_no_edge_names():
    with pytest.raises(ValueError, match="with no edge"):
        ig.devices.transmon_lattice([(10, 11), (11, 12), (12, 13), (13, 10)])
