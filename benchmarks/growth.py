"""Each size of an ordinary job, ten times over. The work must grow no faster than the job."""

import tempfile
import time
from pathlib import Path

import numpy as np
import qutip

import qutip_igrape as ig

from .runs import Rows, figures, in_new_process, peak_megabytes

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
#: The caps: on the time over that of the usual job, and on the memory that it takes beyond that.
_MOST_SLOWER = 15
_MOST_MEGABYTES = 300


def _qubit() -> ig.ControlSystem:
    return ig.ControlSystem(Z / 2, [X / 2, Y / 2], amp_lbound=-1, amp_ubound=1)


def _slots(factor: int) -> None:
    chain = ig.devices.transmon_chain(6, levels=2)
    ig.optimize_state_igrape(
        chain, ig.targets.ghz(6), num_tslots=1400 * factor, evo_time=70, seed=0
    )


def _slot_length(factor: int) -> None:
    ig.optimize_gate(_qubit(), X, num_tslots=50, dt=100.0 * factor, seed=0)


def _shots(factor: int) -> None:
    unknown = [ig.Deviation(Z / 2, 0.02)]
    measure = ig.virtual_instrument(_qubit().deviated(unknown, [0.01]), seed=0)
    ig.calibrate(_qubit(), unknown, measure, 100_000 * factor, seed=0, dt=0.25)


def _members(factor: int) -> None:
    offsets = np.linspace(-0.02, 0.02, 200 * factor)
    ig.optimize_state_igrape(_qubit(), qutip.basis(2, 1), freq_offsets=offsets, evo_time=20, seed=0)


def _rows(factor: int) -> None:
    count = 20_000 * factor
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "shape"
        path.write_text("##TITLE= flat\n##XYPOINTS= (XY..XY)\n" + "50, 90\n" * count + "##END=\n")
        ig.io.read_bruker(path)


_JOBS = {
    "1400 slots on six qubits": _slots,
    "slots of 100 radians on one qubit": _slot_length,
    "100 000 shots": _shots,
    "200 members": _members,
    "20 000 rows of a shape": _rows,
}


def _measured(name: str) -> list[float]:
    """The seconds of the usual job and of the larger one, and the megabytes that this adds."""
    seconds = []
    for factor in (1, 1, 10):  # the first run only warms it
        before = peak_megabytes()
        began = time.perf_counter()
        _JOBS[name](factor)
        seconds.append(time.perf_counter() - began)
    return [*seconds[1:], peak_megabytes() - before]


def growth(quick: bool) -> Rows:
    yield ["the usual job", "time (s)", "ten times that (s)", "more memory (MB)", "within the caps"]
    for name in list(_JOBS)[: 1 if quick else None]:
        usual, large, megabytes = in_new_process(_measured, name)
        is_within = large < _MOST_SLOWER * usual and megabytes < _MOST_MEGABYTES
        yield [
            name,
            figures(usual),
            figures(large),
            f"{megabytes:.0f}",
            "yes" if is_within else "no",
        ]


TABLES = (growth,)
