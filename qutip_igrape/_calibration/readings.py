"""A lab's readings, in any form, as integers [shot, site]."""

import sys
from collections.abc import Mapping

import numpy as np

from .._model.model import Model
from .._runtime import checks, memory

#: In place of a level, for a site that was not read.
UNREAD = -1
#: For one site in one shot, with the copies that checking and counting take.
BYTES_PER_READING = 32
#: The model tells level 0 from all others, so level 2 counts with level 1.
_LEVELS = {"0": 0, "1": 1, "2": 1, "-": UNREAD}


def checked_readings(
    name: str, given: object, pulses: int, model: Model, shots: int | None
) -> list[np.ndarray]:
    """For each pulse [shot, qubit]. An array must have `shots` rows, if that is given."""
    if not checks.is_sequence(given) or len(given) != pulses:
        found = f"{len(given)} entries" if checks.is_sequence(given) else checks.brief(given)
        raise ValueError(
            f"{name} must have an array or counts for each of {pulses} pulses, but has {found}."
        )
    sites = len(model.qubits)
    readings = []
    for index, own in enumerate(given):
        item = f"{name}, entry {index},"
        own = _in_our_order(item, own)
        if isinstance(own, Mapping):
            read = _from_counts(item, own, sites)
        else:
            read = _from_array(item, own, sites, shots)
        if (read == UNREAD).all():
            raise ValueError(f"{item} has no shot that is read and not masked. Leave it out.")
        readings.append(read)
    return readings


def _in_our_order(name: str, given: object) -> object:
    """Qiskit writes its first bit last, and a space between two registers."""
    if "qiskit" not in sys.modules:
        return given
    from qiskit.primitives import BitArray
    from qiskit.result import Counts

    if isinstance(given, BitArray) and given.size != 1:
        raise ValueError(f"{name} is a BitArray of {given.size} experiments. Give one for each.")
    if not isinstance(given, BitArray | Counts):
        return given
    counts = given.get_counts() if isinstance(given, BitArray) else given
    return {key.replace(" ", "")[::-1]: count for key, count in counts.items()}


def _from_counts(name: str, counts: Mapping[object, object], sites: int) -> np.ndarray:
    rows = []
    for key in counts:
        if not isinstance(key, str) or len(key) != sites or not set(key) <= _LEVELS.keys():
            raise ValueError(
                f"{name} has the key {checks.brief(key)}. Each must be text with one character for "
                f"each of the {sites} sites, site 0 first: 0, 1, 2, or - if it was not read."
            )
        rows.append([_LEVELS[character] for character in key])
    numbers = checks.reals(f"each count in {name}", list(counts.values()))
    if numbers.ndim > 1 or (numbers < 0).any() or (numbers % 1).any():
        raise ValueError(
            f"{name} has a count that is negative or not whole. Give the numbers of shots as they "
            "were taken, with no correction for readout errors."
        )
    if not numbers.any():
        raise ValueError(f"{name} has empty counts. Leave that pulse out.")
    memory.fits(name, BYTES_PER_READING * sites * numbers.sum(), "Give fewer shots.")
    return np.repeat(np.array(rows, np.int8), numbers.astype(int), axis=0)


def _from_array(name: str, given: object, sites: int, shots: int | None) -> np.ndarray:
    """A site that is masked in all shots was not read. Other masked shots were not selected."""
    try:
        array: np.ma.MaskedArray = np.ma.asarray(given)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length. It must be [shot, site].") from None
    if array.ndim != 2 or array.shape[1] != sites or len(array) != (shots or len(array) or 1):
        raise ValueError(
            f"{name} has shape {array.shape}. It must be [shot, site], with {shots or 'some'} "
            f"shots and {sites} sites; or a dict of counts."
        )
    is_masked = np.ma.getmaskarray(array)
    is_read = ~is_masked.all(axis=0)
    kept = array.data[~is_masked[:, is_read].any(axis=1)][:, is_read]
    if kept.dtype.kind not in "biuf" or not np.isin(kept, (0, 1)).all():
        raise ValueError(
            f"{name} holds values other than 0 and 1. Give 0 for level 0, and 1 for any other."
        )
    readings = np.full((len(kept), sites), UNREAD, np.int8)
    readings[:, is_read] = kept
    return readings


def on_all_sites(readings: np.ndarray, model: Model) -> np.ndarray:
    """Ancillas are never read."""
    whole = np.full((len(readings), len(model.dims)), UNREAD, np.int8)
    whole[:, model.qubits] = readings
    return whole


def as_given(readings: np.ndarray) -> np.ndarray | dict[str, int]:
    """As counts, if some site was not read."""
    if (readings != UNREAD).all():
        return readings
    rows, counts = np.unique(readings, axis=0, return_counts=True)
    return {"".join("01-"[level] for level in row): int(n) for row, n in zip(rows, counts)}
