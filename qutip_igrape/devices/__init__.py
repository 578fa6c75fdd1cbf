"""Ready-made systems: the paper's transmon chain and molecules, and your own spin systems."""

from ._nmr import nmr_system
from ._samples import nmr_sample
from ._spin_table import read_spin_table
from ._transmon import transmon_chain, transmon_lattice

__all__ = ["nmr_sample", "nmr_system", "read_spin_table", "transmon_chain", "transmon_lattice"]
