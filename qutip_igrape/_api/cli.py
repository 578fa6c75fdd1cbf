"""The command line, ``qutip-igrape``."""

import argparse
import sys
import tempfile
import warnings
from collections.abc import Sequence
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import qutip
from matplotlib.figure import Figure

from .. import devices, io, plotting, targets
from .._model.system import ControlSystem
from .._results.result import Result
from .._runtime import checks, memory
from .._strategies import PLANNERS
from .._version import __version__
from ..devices._samples import SAMPLES
from .optimize import optimize_state_igrape

_PICTURES = {"pulse.png": plotting.pulse, "convergence.png": plotting.convergence}
_OUTPUTS = ("result.igrape", "pulse.csv", "pulse.qasm", "bruker", *_PICTURES)
_CHAIN_OPTIONS, _NMR_OPTIONS = (
    ("levels", "frame", "coupling", "max_drive"),
    ("channels", "max_rf", "coupling"),
)
_RUN_OPTIONS = ("strategy", "dt", "fid_err_targ", "seed", "bandwidth", "max_magnitude",
                "amp_scales", "freq_offsets", "checkpoint", "max_wall_time",
                "num_cpus")  # fmt: skip
#: Larger named targets are built as matrix product states.
_MAX_KET = 2**20


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qutip-igrape",
        description="Design a pulse that prepares a state, and write it to a folder as a saved\n"
        "result, CSV, OpenPulse, Bruker shapes (for NMR) and pictures.",
        epilog="examples:\n"
        "  qutip-igrape --chain 4 --target ghz --out ghz4\n"
        "  qutip-igrape --spin-table molecule.csv --target state.npy --out pulse\n\n"
        "exit status: 0 if the goal is met, 1 if it is missed, 2 for a mistake in the input",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--version", action="version", version=f"qutip-igrape {__version__}")
    add("--target", required=True, help="ghz, w, cluster, dicke:K, circuit:DEPTH, or a .npy file")
    add("--out", required=True, type=Path, metavar="FOLDER", help="where the files go")
    add("--force", action="store_true", help="replace files of an earlier run in that folder")
    add("--quiet", action="store_true", help="show no progress")

    systems = parser.add_argument_group("system, one of")
    add = systems.add_mutually_exclusive_group(required=True).add_argument
    add("--chain", type=int, metavar="N", help="the paper's chain of N transmons (ns, GHz)")
    add("--sample", metavar="NAME", help=f"a molecule (s, Hz): {', '.join(SAMPLES)}")
    add("--spin-table", metavar="FILE", help="your own shifts and couplings (s, Hz)")

    add = parser.add_argument_group("for --chain").add_argument
    add("--levels", type=int, help="levels of each transmon (default 2)")
    add("--frame", choices=("common", "resonant"), help="default: common")
    add("--coupling", type=_number_or_word, help="g / 2 pi in GHz (default 0.1); NMR: weak or full")
    add("--max-drive", type=float, metavar="GHZ", help="bound on each quadrature (default 0.5)")

    add = parser.add_argument_group("for --sample and --spin-table").add_argument
    add("--channels", choices=("isotope", "spin"), help="what an x/y pair drives (default isotope)")
    add("--max-rf", type=float, metavar="HZ", help="bound on each quadrature (default 10000)")
    add("--spectrometer-mhz", type=float, metavar="F", help="proton frequency, for a table in ppm")

    add = parser.add_argument_group("optimisation").add_argument
    add("--strategy", choices=("auto", *PLANNERS), help="default: auto")
    add("--num-tslots", type=int, nargs="+", metavar="N", help="the total, or one for each step")
    add("--dt", type=float, help="slot length, in ns or s (default: the device's)")
    add("--fid-err-targ", type=float, metavar="ERROR", help="allowed 1 - fidelity (default 0.003)")
    add("--seed", type=int, help="the same seed gives the same pulse")
    add("--bandwidth", type=float, metavar="F", help="highest frequency in the pulse, in GHz or Hz")
    add("--max-magnitude", type=float, metavar="A", help="bound on hypot(x, y), in rad/ns or Hz")
    add("--amp-scales", type=float, nargs="+", metavar="S", help="work at all these drive scales")
    add("--freq-offsets", type=float, nargs="+", metavar="F", help="and detunings, in GHz or Hz")
    add("--checkpoint", metavar="FILE", help="lets the same command go on after a kill")
    add("--max-wall-time", type=float, metavar="SECONDS", help="then keep the best pulse so far")
    add("--num-cpus", type=int, metavar="N", help="default: all")
    return parser


def _given(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _system(arguments: argparse.Namespace) -> ControlSystem:
    chain, nmr = _given(arguments, _CHAIN_OPTIONS), _given(arguments, _NMR_OPTIONS)
    table = _given(arguments, ["spectrometer_mhz"])
    own = chain if arguments.chain is not None else nmr | (table if arguments.spin_table else {})
    for name in (chain | nmr | table).keys() - own.keys():
        raise ValueError(
            f"--{name.replace('_', '-')} is not for this kind of system; leave it out."
        )
    if arguments.chain is not None:
        return devices.transmon_chain(checks.integer("--chain", arguments.chain), **chain)
    if arguments.sample is not None:
        return devices.nmr_sample(checks.choice("--sample", arguments.sample, SAMPLES), **nmr)
    return devices.read_spin_table(arguments.spin_table, **own)


def _target(text: str, dims: list[int], seed: int | None) -> Any:
    name, _, number = text.lower().partition(":")
    form: dict[str, Any] = {"levels": dims, "mps": prod(dims) > _MAX_KET}
    if name in ("ghz", "w", "cluster") and not number:
        return getattr(targets, name)(len(dims), **form)
    if name == "dicke" and number.isdecimal():
        return targets.dicke(len(dims), int(number), **form)
    if name == "circuit" and number.isdecimal():
        return targets.random_circuit(len(dims), int(number), seed or 0, **form)
    if not Path(text).is_file():
        raise ValueError(
            f"--target {text!r} is no file, nor ghz, w, cluster, dicke:K or circuit:DEPTH."
        )
    try:
        array = np.lib.format.open_memmap(text, "r")  # never unpickles, and reads nothing yet
    except ValueError:
        array = None
    if array is None or array.dtype.kind not in "iufc":
        raise ValueError(f"--target {text} is not a whole .npy file of numbers. Use numpy.save.")
    size = prod(dims)
    if array.shape not in ((size,), (size, 1), (1, size), tuple(dims), (size, size)):
        raise ValueError(
            f"--target {text} has shape {array.shape}, but the system needs {size} entries."
        )
    memory.fits(f"--target {text}", 64 * array.size, "Save the ket, not its density matrix.")
    return qutip.Qobj(np.array(array, complex).reshape(size, -1))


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
    result.save(folder / "result.igrape")
    for name, draw in _PICTURES.items():
        figure = Figure(figsize=(8, 4.5), layout="constrained")
        draw(result, figure.subplots()).savefig(folder / name, dpi=130)
    if result._model.device.isotopes:
        io.write_bruker(result, folder / "bruker")
        print(f"\n{(folder / 'bruker' / 'settings.txt').read_text()}", end="")
    io.write_csv(result, folder / "pulse.csv")
    io.write_openpulse(result, folder / "pulse.qasm")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
            _claim(arguments.out, arguments.force)
            system, slots = _system(arguments), arguments.num_tslots
            bar = "enhanced" if sys.stdout.isatty() else "text"
            result = optimize_state_igrape(
                system,
                _target(arguments.target, system.dims, arguments.seed),
                num_tslots=slots[0] if slots and len(slots) == 1 else slots,
                progress_bar="" if arguments.quiet else bar,
                **_given(arguments, _RUN_OPTIONS),
            )
            _write(result, arguments.out)  # before printing, which fails on a closed pipe
            print(result, f"The files are in {arguments.out}", sep="\n\n")
    except (ValueError, TypeError, OSError, ImportError) as error:
        print(f"qutip-igrape: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0 if result.goal_achieved else 1
