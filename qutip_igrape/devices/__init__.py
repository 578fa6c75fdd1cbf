"""Ready-made systems: calibrated chips, atom arrays, spin systems, and the paper's devices."""

from ._deviations import deviations
from ._ibm import read_ibm_backend
from ._nmr import nmr_system
from ._pulser import from_pulser
from ._samples import nmr_sample
from ._spin_table import read_spin_table
from ._transmon import transmon_chain, transmon_lattice
from ._tunable import tunable_coupler_lattice

__all__ = [
    "deviations",
    "from_pulser",
    "nmr_sample",
    "nmr_system",
    "read_ibm_backend",
    "read_spin_table",
    "transmon_chain",
    "transmon_lattice",
    "tunable_coupler_lattice",
]
