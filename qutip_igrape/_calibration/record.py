"""The rounds that were measured, in a checkpoint if there is one."""

import secrets

import numpy as np

from .._results import archive
from .._results.journal import Journal
from .._results.result import RECORDS
from .._runtime import files
from .patch import Setup

#: The probes of one round, and the readings of each.
Round = tuple[list[np.ndarray], list[np.ndarray]]


class Record:
    def __init__(
        self, path: files.PathLike | None, setup: Setup, shots: int, seed: int | None
    ) -> None:
        self.seed = secrets.randbits(63) if seed is None else seed
        #: Those of an earlier run, which are not measured again.
        self.earlier: list[Round] = []
        self._journal = None if path is None else Journal(files.as_path("checkpoint", path))
        if self._journal is None:
            return
        model = setup.model.without_functions()
        identity = archive.fingerprint((model, tuple(setup.noises), setup.dt, shots), RECORDS)
        headers = self._journal.read("journal")
        if not headers:
            self._journal.write("journal", 0, [(identity, self.seed)])
            return
        saved_identity, saved_seed = headers[0]
        if saved_identity != identity or seed not in (None, saved_seed):
            raise ValueError(
                f"checkpoint {path} belongs to another run: its system, deviations, shots or seed "
                "differ. Give another path."
            )
        self.seed = saved_seed
        self.earlier = self._journal.read("stages")

    def keep(self, number: int, measured: Round) -> None:
        if self._journal:
            self._journal.write("stages", number, [measured])
