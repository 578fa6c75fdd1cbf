"""Pulses as files for spectrometers, pulse compilers and spreadsheets."""

from ._bruker_read import BrukerShape, read_bruker
from ._bruker_write import write_bruker
from ._csv import write_csv
from ._openpulse import write_openpulse
from ._pulser import to_pulser
from ._qibolab import to_qibolab

__all__ = [
    "BrukerShape",
    "read_bruker",
    "to_pulser",
    "to_qibolab",
    "write_bruker",
    "write_csv",
    "write_openpulse",
]
