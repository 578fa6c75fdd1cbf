"""The command line, ``qutip-igrape``."""

import argparse
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib

from .. import devices, io, plotting
from .._inputs.system import ControlSystem
from .._model.electronics import Electronics
from .._results.experiment import simulate
from .._results.result import Result
from .._runtime import checks
from .._runtime.tables import text_table
from .._strategies import PLANNERS
from .._version import __version__
from ..devices._samples import SAMPLES
from ..io._bruker_write import earlier_shapes
from .edge_list import read_edges
from .keywords import FOR_CIRCUITS
from .names import GATES, STATES, named_gate, named_state
from .optimize import optimize_circuit, optimize_gate, optimize_state_igrape

_PICTURES = {
    "pulse.png": plotting.pulse,
    "convergence.png": plotting.convergence,
    "schedule.png": plotting.schedule,
}
_OUTPUTS = ("result.igrape", "pulse.csv", "pulse.qasm", "bruker", *_PICTURES)
_TRANSMON = ("levels", "coupling", "max_drive")
_NMR = ("channels", "max_rf", "coupling")
_SYSTEM_OPTIONS = {
    "chain": (*_TRANSMON, "frame"),
    "lattice": (*_TRANSMON, "zz"),
    "sample": _NMR,
    "spin_table": (*_NMR, "spectrometer_mhz"),
    "ibm": ("levels", "max_drive", "qubits", "properties"),
}
_DEVIATIONS = ("frequency", "anharmonicity", "coupling", "gain", "phase", "crosstalk")
_RUN_OPTIONS = ("strategy", "dt", "fid_err_targ", "seed", "bandwidth", "max_magnitude",
                "amp_scales", "freq_offsets", "checkpoint", "max_wall_time",
                "num_cpus", "evo_time", "c_ops", "subsystem", "free_phases", "basis",
                "master_equation", "weights", "extra_levels")  # fmt: skip


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qutip-igrape",
        description="Design a pulse that makes a state, a gate or a circuit, and write it to a\n"
        "folder as a saved result, CSV, OpenPulse, Bruker shapes (for NMR) and pictures.",
        epilog="examples:\n"
        "  qutip-igrape --chain 4 --levels 2 --target ghz --out ghz4\n"
        "  qutip-igrape --lattice edges.txt --target graph --relaxation --out cluster\n"
        "  qutip-igrape --chain 2 --gate cnot --evo-time shortest --out cnot\n"
        "  qutip-igrape --ibm conf_kolkata.json --qubits 0 1 2 4 --target ghz --out chip\n"
        "  qutip-igrape --spin-table molecule.csv --target state.npy --out pulse\n\n"
        "exit status: 0 if the goal is met, 1 if it is missed, 2 for a mistake in the input",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    # Before Python 3.14, argparse takes -1e-3 for a flag.
    parser._negative_number_matcher = re.compile(r"^-\.?\d")
    add = parser.add_argument
    add("--version", action="version", version=f"qutip-igrape {__version__}")
    aim = parser.add_mutually_exclusive_group(required=True).add_argument
    aim("--target", help=f"{STATES}, or a .npy file")
    aim("--gate", help=f"{', '.join(GATES)}, qft, or a .npy file")
    aim("--circuit", type=Path, metavar="FILE", help="a circuit in OpenQASM 2 or 3")
    add("--layout", type=int, nargs="+", metavar="SITE", help="of each of the circuit's qubits")
    add("--library", metavar="FILE", help="keeps the circuit's blocks for later runs")
    add("--subsystem", type=int, nargs="+", metavar="SITE", help="the sites of the target or gate")
    add("--out", required=True, type=Path, metavar="FOLDER", help="where the files go")
    add("--force", action="store_true", help="replace files of an earlier run in that folder")
    add("--quiet", action="store_true", help="show no progress")

    systems = parser.add_argument_group("system, one of")
    add = systems.add_mutually_exclusive_group(required=True).add_argument
    add("--chain", type=int, metavar="N", help="the paper's chain of N transmons (ns, GHz)")
    add("--lattice", metavar="FILE", help="transmons on these edges, two sites a line (ns, GHz)")
    add("--sample", metavar="NAME", help=f"a molecule (s, Hz): {', '.join(SAMPLES)}")
    add("--spin-table", metavar="FILE", help="your own shifts and couplings (s, Hz)")
    add("--ibm", metavar="CONF", help="a chip from IBM's conf_NAME.json (ns, GHz)")

    add = parser.add_argument_group("for --ibm").add_argument
    add("--properties", metavar="PROPS", help="its props_NAME.json, for T1 and T2")
    add("--qubits", type=int, nargs="+", metavar="Q", help="the qubits that become the sites")

    add = parser.add_argument_group("for --chain, --lattice and --ibm").add_argument
    add("--levels", type=int, help="levels of each transmon (default 3)")
    add("--frame", choices=("common", "resonant"), help="for a chain (default common)")
    add(
        "--coupling",
        type=_number_or_word,
        help="g / 2 pi in GHz (default 0.1; lattice 0.02). For NMR: full (the default) or weak",
    )
    add(
        "--max-drive",
        type=float,
        metavar="GHZ",
        help="bound on each quadrature (default 0.5; lattice 0.05)",
    )
    add("--zz", type=float, metavar="GHZ", help="always-on ZZ on a lattice's edges")

    add = parser.add_argument_group("for --sample and --spin-table").add_argument
    add("--channels", choices=("isotope", "spin"), help="what an x/y pair drives (default isotope)")
    add("--max-rf", type=float, metavar="HZ", help="bound on the field's magnitude (default 10000)")
    add("--spectrometer-mhz", type=float, metavar="F", help="proton frequency, for a table in ppm")

    add = parser.add_argument_group("optimisation").add_argument
    add("--strategy", choices=("auto", *PLANNERS, *FOR_CIRCUITS), help="default: auto")
    add("--num-tslots", type=int, nargs="+", metavar="N", help="the total, or one for each step")
    add("--evo-time", type=_number_or_word, metavar="T", help="the duration, or 'shortest'")
    add(
        "--relaxation",
        dest="c_ops",
        action="store_const",
        const="device",
        help="lose the least to the device's T1 and T2, and report that fidelity",
    )
    add(
        "--noise",
        nargs="+",
        metavar="KIND=SIGMA",
        help=f"lose the least to these deviations, and print the budget: {', '.join(_DEVIATIONS)}",
    )
    add("--dt", type=float, help="slot length, in ns or s (default: the device's)")
    add("--fid-err-targ", type=float, metavar="ERROR", help="allowed 1 - fidelity (default 0.003)")
    add("--seed", type=int, help="the same seed gives the same pulse")
    add("--bandwidth", type=float, metavar="F", help="highest frequency in the pulse, in GHz or Hz")
    add("--max-magnitude", type=float, metavar="A", help="bound on hypot(x, y), in rad/ns or Hz")
    add("--amp-scales", type=float, nargs="+", metavar="S", help="work at all these drive scales")
    add("--freq-offsets", type=float, nargs="+", metavar="F", help="and detunings, in GHz or Hz")
    add("--weights", choices=("equal",), help="the goal is for their mean, not for the worst")
    add("--free-phases", action="store_const", const=True, help="up to virtual Z rotations")
    add("--basis", choices=("bare", "dressed"), help="default: dressed for --ibm")
    add("--spectators", nargs="+", metavar="SITE", help="that a gate leaves alone, or 'neighbours'")
    add(
        "--master-equation", action="store_const", const=True, help="the goal is under --relaxation"
    )
    add("--extra-levels", type=int, metavar="K", help="default: as many as prove needed")
    add("--sample-time", type=float, metavar="T", help="the generator's clock, in ns or s")
    add("--cutoff", type=float, metavar="F", help="of Gaussian lines after it, in GHz or Hz")
    add("--checkpoint", metavar="FILE", help="lets the same command go on after a kill")
    add("--max-wall-time", type=float, metavar="SECONDS", help="then keep the best pulse so far")
    add("--num-cpus", type=int, metavar="N", help="default: all")
    return parser


def _given(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _system(arguments: argparse.Namespace) -> ControlSystem:
    kind = next(iter(_given(arguments, list(_SYSTEM_OPTIONS))))
    given = _given(arguments, [name for names in _SYSTEM_OPTIONS.values() for name in names])
    for name in given.keys() - _SYSTEM_OPTIONS[kind]:
        raise ValueError(
            f"--{name.replace('_', '-')} is not for this kind of system; leave it out."
        )
    if kind == "chain":
        return devices.transmon_chain(checks.integer("--chain", arguments.chain), **given)
    if kind == "lattice":
        return devices.transmon_lattice(read_edges(arguments.lattice), **given)
    if kind == "ibm":
        return devices.read_ibm_backend(arguments.ibm, **given)
    if kind == "sample":
        return devices.nmr_sample(checks.choice("--sample", arguments.sample, SAMPLES), **given)
    return devices.read_spin_table(arguments.spin_table, **given)


def _composed(arguments: argparse.Namespace, system: ControlSystem) -> dict[str, Any]:
    """The keywords that take more than copying a flag."""
    slots = arguments.num_tslots
    sites = arguments.spectators
    clock = arguments.sample_time
    own = system._model.device.electronics
    electronics = None
    if arguments.cutoff is not None and clock is None and not own:
        raise ValueError("--cutoff needs the clock; give --sample-time too.")
    if clock is not None or arguments.cutoff is not None:
        clock = own.sample_time if own and clock is None else clock
        electronics = (
            Electronics(clock)
            if arguments.cutoff is None
            else Electronics.gaussian(clock, arguments.cutoff)
        )
    return {
        "num_tslots": slots[0] if slots and len(slots) == 1 else slots,
        "spectators": sites
        and (list(map(int, sites)) if all(map(str.isdecimal, sites)) else " ".join(sites)),
        "electronics": electronics,
        "noise": arguments.noise
        and devices.deviations(system, **dict(map(_sigma, arguments.noise))),
    }


def _sigma(text: str) -> tuple[str, float]:
    kind, _, number = text.partition("=")
    checks.choice("the kind of --noise", kind, _DEVIATIONS)
    return kind, checks.positive(f"--noise {kind}", _number_or_word(number))


def _budget(result: Result) -> str:
    lines = simulate(result, None if result._options.c_ops else []).budget
    largest = sorted(lines, key=lambda name: -lines[name])
    return text_table([["cause", "loss"], *([name, f"{lines[name]:.1e}"] for name in largest)])


def _claim(folder: Path, force: bool) -> None:
    """Find out before the run, not after it, that the files cannot be written."""
    taken = [name for name in _OUTPUTS if (folder / name).exists()]
    if taken and not force:
        raise ValueError(f"{folder / taken[0]} exists. Choose another --out, or add --force.")
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise ValueError(f"--out needs a folder, but {nearest} is a file. Choose another.")
    tempfile.TemporaryFile(dir=nearest).close()


def _write(result: Result, folder: Path) -> None:
    if "matplotlib.pyplot" not in sys.modules:
        matplotlib.use("Agg")  # no window is ever opened
    from matplotlib import pyplot

    result.save(folder / "result.igrape")
    for name, draw in _PICTURES.items():
        (figure := draw(result)).savefig(folder / name, dpi=130)
        pyplot.close(figure)
    io.write_csv(result, folder / "pulse.csv")
    # What is left of an earlier run would pass for a part of this one. Only --force gets here.
    bruker = folder / "bruker"
    for path in (*earlier_shapes(bruker), folder / "pulse.qasm"):
        path.unlink(missing_ok=True)
    if result._model.device.isotopes and _exported(io.write_bruker, result, bruker):
        print(f"\n{(bruker / 'settings.txt').read_text('utf-8')}", end="")
    _exported(io.write_openpulse, result, folder / "pulse.qasm")


def _exported(write: Callable[[Result, Path], object], result: Result, path: Path) -> bool:
    """A format that cannot hold this pulse must not cost the others."""
    try:
        write(result, path)
    except (ValueError, FileExistsError) as refusal:
        print(f"qutip-igrape: {path.name} is not written: {refusal}", file=sys.stderr)
        return False
    return True


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
            _claim(arguments.out, arguments.force)
            system = _system(arguments)
            bar = "enhanced" if sys.stdout.isatty() else "text"
            sites = checks.sites(
                "--subsystem", arguments.subsystem or range(len(system.dims)), len(system.dims)
            )
            dims = [system.dims[site] for site in sites]
            for_circuit = _given(arguments, ("layout", "library"))
            aim: Any
            if arguments.circuit:
                optimize: Any = partial(optimize_circuit, **for_circuit)
                aim = arguments.circuit
            elif for_circuit:
                raise ValueError("--layout and --library are for --circuit; leave them out.")
            elif arguments.gate is None:
                optimize = optimize_state_igrape
                aim = named_state(arguments.target, dims, arguments.seed, arguments.lattice)
            else:
                optimize = optimize_gate
                aim = named_gate(arguments.gate, dims)
            result = optimize(
                system,
                aim,
                progress_bar="" if arguments.quiet else bar,
                **_composed(arguments, system),
                **_given(arguments, _RUN_OPTIONS),
            )
            _write(result, arguments.out)  # before printing, which fails on a closed pipe
            print(result, end="\n\n")
            if arguments.noise:
                print(_budget(result), end="\n\n")
            print(f"The files are in {arguments.out}")
    except (ValueError, TypeError, OSError, ImportError) as error:
        print(f"qutip-igrape: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0 if result.goal_achieved else 1
