"""Circuits, each played on the whole register by SciPy."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from qutip.core.gates import cnot, snot, swap
from qutip_qip.circuit import QubitCircuit
from scipy.linalg import expm

import chips
import qutip_igrape as ig
import reference
from qutip_igrape._api.cli import main
from qutip_igrape._circuits import merging, routing, run
from qutip_igrape._model.gates import Barrier, Gate, product
from qutip_igrape._replay import error_sum

BELL = [(snot(), [0]), (cnot(), [0, 1])]
QASM2 = """OPENQASM 2.0; include "qelib1.inc"; qreg q[3]; creg c[3];
gate mine a, b { sx a; cx a, b; } mine q[1], q[0]; rzz(0.3) q[1], q[2]; measure q -> c;"""
QASM3 = """OPENQASM 3.0; include "stdgates.inc"; qubit[3] q; bit[3] c;
sx q[1]; cx q[1], q[0]; cx q[1], q[2]; rz(0.3) q[2]; cx q[1], q[2]; c = measure q;"""
ZZ = (-0.15j * (qutip.sigmaz() & qutip.sigmaz())).expm()
SAME = [(qutip.gates.sqrtnot(), [1]), (cnot(), [1, 0]), (ZZ, [1, 2])]


def chain(n):
    return ig.devices.transmon_chain(n, 2)


def brickwork(n, layers):
    pairs = [(j, j + 1) for layer in range(layers) for j in range(layer % 2, n - 1, 2)]
    return [(qutip.rand_unitary([2, 2], seed=k), pair) for k, pair in enumerate(pairs)]


def true_fidelity(result, circuit, starts=None, lines=None, amp_scale=1.0):
    """On all qubits, which begin on the sites `starts` and end on those of the result's layout."""
    count = len(result.layout)
    gate = qutip.qeye([2] * count)
    for matrix, qubits in circuit:
        matrix = qutip.Qobj(matrix.full(), dims=[[2] * len(qubits)] * 2)
        gate = qutip.expand_operator(matrix.to("dense"), [2] * count, list(qubits)) * gate
    axes = [*np.argsort(result.layout), *count + np.argsort(starts or range(count))]
    on_sites = qutip.Qobj(
        gate.full().reshape([2] * 2 * count).transpose(axes).reshape(2**count, -1)
    )
    pairs = reference.pairs_of(on_sites, result.system.dims)
    return reference.gate_fidelity(result, pairs, amp_scale, lines=lines)


@pytest.mark.parametrize("strategy", ["blocks", "native"])
@pytest.mark.parametrize("free_phases", [False, True])
def test_a_routed_circuit_with_a_qubit_to_spare(strategy, free_phases):
    circuit = [*BELL, (cnot(), [0, 2]), (qutip.rand_unitary([2, 2], seed=1), [2, 1])]
    result = ig.optimize_circuit(
        chain(4),
        circuit,
        [0, 3, 1],
        strategy=strategy,
        free_phases=free_phases,
        seed=0,
        power_penalty=1e-9,
    )
    reference.agrees(result, true_fidelity(result, circuit, [0, 3, 1, 2]))
    assert result.strategy == strategy
    assert result.layout != [0, 3, 1, 2]


def qip_circuit():
    circuit = QubitCircuit(3, num_cbits=1, user_gates={"ZZ": ZZ})
    circuit.add_gate("SQRTNOT", 1)
    circuit.add_gate("CNOT", 0, 1)
    circuit.add_gate("ZZ", [1, 2])
    circuit.add_measurement("M", [0], classical_store=0)
    return circuit


@pytest.mark.parametrize("form", ["qasm2", "qasm3", "file", "qiskit", "qip"])
def test_every_form_means_the_same(form, tmp_path):
    (tmp_path / "c.qasm").write_text(QASM2.replace(";", ";\r\n"), "utf-16")
    circuit = {"qasm2": QASM2, "qasm3": QASM3, "file": tmp_path / "c.qasm", "qip": qip_circuit()}
    if form == "qiskit":
        from qiskit import qasm3

        circuit[form] = qasm3.loads(QASM3)
    result = ig.optimize_circuit(chain(3), circuit[form], strategy="native", seed=0)
    reference.agrees(result, true_fidelity(result, SAME))
    assert result.layout == [0, 1, 2]


@pytest.mark.parametrize("strategy", ["blocks", "native"])
def test_through_lines_and_over_a_range(strategy):
    lines = ig.Electronics.gaussian(0.25, 1.2, 2)
    result = ig.optimize_circuit(
        chain(3), BELL, strategy=strategy, electronics=lines, amp_scales=[1, 1.0005], seed=0
    )
    reference.agrees(result, true_fidelity(result, BELL, lines=lines))
    scaled = true_fidelity(result, BELL, lines=lines, amp_scale=1.0005)
    assert result.member_fidelities[1.0005, 0.0] == pytest.approx(scaled, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("circuit", [brickwork(5, 3), [(cnot(), [1, 2])] * 3 + SAME * 6])
@pytest.mark.parametrize("strategy", ["blocks", "native"])
def test_the_check_of_a_large_register_holds_its_uncertainty(
    circuit, strategy, monkeypatch, tmp_path
):
    monkeypatch.setattr(run, "_MAX_APART", 0)
    monkeypatch.setattr(run, "FEW_BLOCKS", 0)
    monkeypatch.setattr(error_sum, "_FEW_QUBITS", 0)
    monkeypatch.setattr(error_sum, "_MAX_SITES", 3)
    result = ig.optimize_circuit(chain(5), circuit, strategy=strategy, fid_err_targ=0.02, seed=0)
    assert result.goal_achieved
    assert abs(result.fidelity - true_fidelity(result, circuit)) <= result.fidelity_uncertainty
    assert result.fidelity_uncertainty < result.fid_err
    result.save(tmp_path / "r")
    loaded = ig.load_result(tmp_path / "r")
    assert loaded.fidelity_at() == pytest.approx(result.fidelity)
    assert true_fidelity(loaded, loaded.target) == pytest.approx(true_fidelity(result, circuit))


@pytest.mark.slow
def test_losses_and_exports_of_a_large_circuit(monkeypatch, tmp_path):
    exact = ig.optimize_circuit(chain(3), SAME, strategy="native", seed=0)
    monkeypatch.setattr(run, "_MAX_APART", 0)
    large = ig.optimize_circuit(chain(3), SAME, strategy="native", seed=0)
    noise = ig.devices.deviations(chain(3), frequency=1e-4)
    true, estimate = (ig.simulate(own, "device", noise) for own in (exact, large))
    assert estimate.is_estimate
    for cause, loss in true.budget.items():
        assert cause == "pulse" or estimate.budget[cause] == pytest.approx(loss, rel=0.3, abs=1e-5)
    assert "Closed-system" in ig.io.write_openpulse(large, tmp_path / "p.qasm").read_text()
    assert len(ig.plotting.schedule(large).axes[0].collections[1].get_segments()) == len(
        large.steps
    )


def chip(**values):
    return ig.devices.read_ibm_backend(chips.configuration([(0, 1), (1, 2), (2, 3)], **values))


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["blocks", "native"])
def test_layers_under_always_on_couplings(strategy, monkeypatch):
    monkeypatch.setattr(run, "_MAX_COUPLED", 0)
    circuit = [(snot(), [3]), (cnot(), [0, 1]), (cnot(), [3, 2]), (cnot(), [1, 2])]
    result = ig.optimize_circuit(chip(), circuit, strategy=strategy, fid_err_targ=0.01, seed=0)
    assert result.goal_achieved
    played = chips.Chip(chips.configuration([(0, 1), (1, 2), (2, 3)]))
    gate = qutip.qeye([2] * 4)
    for matrix, sites in circuit:
        gate = qutip.expand_operator(matrix, [2] * 4, sites) * gate
    pairs = reference.pairs_of(gate, [3] * 4)
    kets, aims = (
        np.transpose([played.dressed(p[k].full().ravel()) for p in pairs]) for k in (0, 1)
    )
    drift, *controls = (own.toarray() for own in (played.drift, *played.controls))
    for row in result.final_amps:
        kets = expm(-1j * result.dt * (drift + np.tensordot(row, controls, 1))) @ kets
    true = abs(np.vdot(aims, kets) / 16) ** 2
    assert abs(true - result.fidelity) <= result.fidelity_uncertainty


@pytest.mark.slow
def test_a_layer_of_gates_in_a_fixed_duration():
    layer = [(cnot(), [0, 1]), (snot(), [2]), (swap(), [3, 4])]
    result = ig.optimize_gate(chain(5), layer, evo_time=25, seed=0)
    reference.agrees(result, true_fidelity(result, layer))
    assert result.evo_time == result.time[-1] == 25
    with pytest.raises(ValueError, match="share a site"):
        ig.optimize_gate(chain(5), BELL)


def test_a_library_spares_the_search_and_survives_damage(tmp_path):
    def design(system, angle):
        circuit = [(qutip.gates.rx(angle), [0]), *BELL, (cnot(), [2, 1])]
        result = ig.optimize_circuit(
            system, circuit, library=tmp_path / "l", strategy="native", seed=0
        )
        reference.agrees(result, true_fidelity(result, circuit))
        return result.num_iter

    with ThreadPoolExecutor(2) as pool:
        first, _ = pool.map(design, [chain(3)] * 2, [0.1, 0.2])
    assert design(chain(3), 1.3) == 0
    drifted = chain(3).deviated(ig.devices.deviations(chain(3), coupling=0.01), [0.01, 0.005])
    assert design(drifted, 0.4) < first / 3
    with sqlite3.connect(tmp_path / "l") as database:
        database.execute("UPDATE blocks SET archive = x'00' WHERE rowid % 2")
    design(chain(3), 0.5)
    assert design(chain(3), 0.6) == 0
    (tmp_path / "notes").write_text("my notes")
    with pytest.raises(ValueError, match="left as it is"):
        ig.optimize_circuit(chain(3), BELL, library=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "my notes"


@pytest.mark.slow
def test_a_stopped_circuit_says_so_and_its_checkpoint_goes_on(tmp_path):
    options = {"checkpoint": tmp_path / "c", "seed": 0, "power_penalty": 1e-9}
    circuit = brickwork(4, 2)
    stopped = ig.optimize_circuit(chain(4), circuit, callback=lambda now: True, **options)
    assert not stopped.goal_achieved
    assert stopped.fidelity == pytest.approx(true_fidelity(stopped, circuit), abs=1e-8)
    assert ig.optimize_circuit(chain(4), circuit, **options).goal_achieved
    assert ig.optimize_circuit(chain(4), circuit, **options).num_iter == 0


def test_the_processor_keeps_each_qubit_on_its_site():
    circuit = QubitCircuit(3)
    circuit.add_gate("SNOT", 0)
    circuit.add_gate("CNOT", 2, 0)
    processor = ig.qip.IGrapeProcessor(chain(3), strategy="native", seed=0)
    processor.load_circuit(circuit)
    start = qutip.basis([2] * 3, [0, 1, 0])
    assert abs(processor.run_state(start).states[-1].overlap(circuit.run(start))) ** 2 > 0.995
    assert processor.plot_pulses()[0].axes


def test_the_command_line(tmp_path):
    (tmp_path / "c.qasm").write_text(QASM2)
    flags = f"--chain 3 --levels 2 --circuit {tmp_path}/c.qasm --strategy native --quiet --seed 0"
    assert main([*flags.split(), "--out", str(tmp_path / "out")]) == 0
    result = ig.load_result(tmp_path / "out" / "result.igrape")
    reference.agrees(result, true_fidelity(result, SAME))


HEAD = 'OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; creg c[2];\n'


@pytest.mark.parametrize(
    ("circuit", "options", "words"),
    [
        (HEAD + "if (c == 1) x q[0];", {}, "gate 0 .* condition"),
        (HEAD + "h q[0]; reset q[1];", {}, "gate 1 .* resets"),
        (HEAD + "measure q[0] -> c[0]; x q[0];", {}, "gate 0 .* mid-circuit"),
        (HEAD + "foo q[0];", {}, "2,0: 'foo'"),
        (HEAD + "qreg r[1000000000];", {}, "1000000002 qubits"),
        ('OPENQASM 3; include "stdgates.inc"; input float a; qubit q; rx(a) q;', {}, "unbound"),
        ("OPENQASM 3;\nqubit q;\nx q q[;", {}, "line 3"),
        ([(qutip.num(2), [0])], {}, r"circuit\[0\] is not a unitary"),
        ([(cnot(), [0])], {}, r"circuit\[0\] must have a 2 x 2"),
        ([(snot(), [0])] * 20_001, {}, "the limit"),
        (BELL, {"layout": [1]}, "layout must give"),
        (BELL, {"strategy": "bisect"}, "strategy of a circuit"),
        (BELL, {"subsystem": [0, 1]}, "all of the system's qubits"),
        (SAME, {"strategy": "blocks", "evo_time": 30}, "one layer"),
    ],
)
def test_refusals(circuit, options, words):
    with pytest.raises(ValueError, match=words):
        ig.optimize_circuit(chain(3), circuit, **options)


SITES = st.lists(st.integers(0, 3), min_size=1, max_size=2, unique=True)


@settings(max_examples=60)
@given(st.lists(st.tuples(SITES, st.booleans()), max_size=14), st.sampled_from([2, 3]))
def test_merging_keeps_the_circuit_and_its_barriers(entries, widest):
    operations = [
        Gate(qutip.rand_unitary(2 ** len(sites), seed=k).full(), tuple(sites))
        for k, (sites, _) in enumerate(entries)
    ]
    whole = product(operations, range(4))
    middle = len(operations) // 2
    for merge in (merging.merged, merging.merged_from_the_end):
        blocks = merge([*operations[:middle], Barrier((0, 1, 2, 3)), *operations[middle:]], widest)
        np.testing.assert_allclose(
            product((own.gate for own in blocks), range(4)), whole, atol=1e-9
        )
        for block in blocks:
            assert len(block.sites) <= widest
            assert len({operations.index(part) < middle for part in block.parts}) == 1


@given(st.permutations(range(5)))
def test_swaps_bring_every_qubit_back(ends):
    edges = [(0, 1), (1, 2), (1, 3), (3, 4), (2, 4)]
    at = list(ends)
    for gate in routing.swaps_back(tuple(ends), tuple(range(5)), edges):
        assert tuple(sorted(gate.sites)) in edges
        at = [sum(gate.sites) - site if site in gate.sites else site for site in at]
    assert at == list(range(5))


def test_an_empty_file_is_named_as_such(tmp_path):
    path = tmp_path / "circuit.qasm"
    path.write_text("// to do\n")
    with pytest.raises(ValueError, match="no OpenQASM statement"):
        ig.optimize_circuit(ig.devices.transmon_chain(2, levels=2), path)
