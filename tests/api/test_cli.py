import io
from pathlib import Path

import numpy as np
import pytest
from qutip.core.gates import cnot

import qutip_igrape as ig
import reference
from qutip_igrape._api.cli import main
from systems import ghz, truthful

TABLE = Path(__file__).parents[2] / "examples" / "crotonic-acid.csv"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_crotonic_acid_from_a_table_to_shapes():
    assert main(["--spin-table", str(TABLE), *"--target ghz --out out --seed 0".split()]) == 0
    shapes = [ig.io.read_bruker(f"out/bruker/{name}.shape") for name in ("13C", "1H")]
    fields = [s.peak_field * s.amplitude / 100 * np.exp(-1j * np.radians(s.phase)) for s in shapes]
    amps = np.transpose([part for field in fields for part in (field.real, field.imag)])
    system, dt = ig.devices.nmr_sample("crotonic-acid"), shapes[0].duration / len(amps)
    final = reference.play(system.drift, system.controls, amps, dt, ig.targets.dicke(7, 0))
    reference.agrees(ig.load_result("out/result.igrape"), abs(np.vdot(ghz(7).full(), final)) ** 2)


def test_a_state_file_and_no_overwriting(capsys):
    np.save("state.npy", [1, 0, 0, 1])
    command = "--chain 2 --levels 2 --target state.npy --out a/b --quiet --seed 0".split()
    assert main(command) == 0
    assert "warning: target has norm" in capsys.readouterr().err
    truthful(ig.load_result("a/b/result.igrape"), ghz(2))
    names = {path.name for path in Path("a/b").iterdir()}
    assert names == {
        "result.igrape",
        "pulse.csv",
        "pulse.qasm",
        "pulse.png",
        "convergence.png",
        "schedule.png",
    }
    Path("a/b/pulse.csv").write_text("mine")
    assert main(command) == 2
    assert Path("a/b/pulse.csv").read_text() == "mine"
    assert main([*command, "--force"]) == 0
    assert Path("a/b/pulse.csv").read_text() != "mine"


def test_a_closed_pipe_loses_nothing(monkeypatch):
    class Closed(io.StringIO):
        def write(self, _):
            raise BrokenPipeError

    monkeypatch.setattr("sys.stdout", Closed())
    main("--chain 2 --levels 2 --target ghz --out out --quiet --seed 0".split())
    truthful(ig.load_result("out/result.igrape"), ghz(2))


def test_a_missed_goal_exits_with_1():
    assert main("--chain 2 --levels 2 --target ghz --num-tslots 5 5 --out out".split()) == 1
    assert not ig.load_result("out/result.igrape").goal_achieved


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--sample water --target ghz", "Choose from"),
        ("--spin-table missing.csv --target ghz", "missing.csv"),
        ("--chain 2 --levels 2 --gate cnto", "cnot"),
        ("--lattice state.npy --target ghz", "state.npy"),
        ("--chain 0 --levels 2 --target ghz", "--chain"),
        ("--chain 2 --levels 2 --target gzh", "is no file"),
        ("--chain 2 --levels 2 --target dicke:5", "k <= n"),
        ("--chain 2 --levels 2 --target pickled.npy", "not a whole .npy file"),
        ("--chain 3 --levels 2 --target state.npy", "needs 8 entries"),
        ("--chain 2 --levels 2 --target ghz --max-rf 5", "--max-rf is not for"),
        ("--chain 2 --levels 2 --target ghz --out state.npy/x", "is a file"),
    ],
)
def test_mistakes_get_one_line(arguments, message, capsys):
    np.save("state.npy", np.ones(4))
    np.save("pickled.npy", np.array([{}, 1, 2, 3], object))
    assert main(["--out", "out", *arguments.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("out").exists()


def test_a_lattice_from_a_file_of_edges():
    Path("edges.txt").write_text("# a star\n0 1\n1,2\n1\t3\n")
    command = "--lattice edges.txt --levels 2 --target graph --relaxation --evo-time 60 --out out"
    assert main([*command.split(), "--seed", "0"]) == 1  # the losses alone pass the goal
    target = ig.targets.graph_state([(0, 1), (1, 2), (1, 3)])
    result = truthful(ig.load_result("out/result.igrape"), target)
    assert result.evo_time == pytest.approx(60)
    assert 0.9 < result.noisy_fidelity < result.fidelity


@pytest.mark.parametrize("gate", ["cnot", "gate.npy"])
def test_a_gate(gate):
    np.save("gate.npy", cnot().full())
    assert main(f"--chain 2 --levels 2 --gate {gate} --out out --seed 0".split()) == 0
    result = ig.load_result("out/result.igrape")
    reference.agrees(result, reference.gate_fidelity(result, reference.pairs_of(cnot(), [2, 2])))


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--target ghz --sample-time 0.2 --cutoff 1", {"basis": "bare"}),
        ("--target w --amp-scales 0.9 1 --weights equal", {"weights": "equal"}),
        ("--gate x --subsystem 0 --spectators 1", {"spectators": (1,)}),
        ("--target w --relaxation --master-equation --evo-time 6", {"master_equation": True}),
    ],
)
@pytest.mark.slow
def test_flags_reach_the_search(flags, options, tmp_path):
    assert (
        main([*f"--chain 2 --levels 2 --seed 0 --quiet {flags}".split(), "--out", str(tmp_path)])
        == 0
    )
    result = ig.load_result(tmp_path / "result.igrape")
    assert options.items() <= result.options.items()
    assert (result.seen.time[-1] > result.evo_time + 0.1) == ("--cutoff" in flags)
