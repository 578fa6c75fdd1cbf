"""The rounds that were measured, in a checkpoint if there is one."""

import secrets

import numpy as np

from .._checkpoints.identity import calibration_identity
from .._results import archive
from .._results.journal import Journal
from .._results.result import RECORDS
from .._results.schema import VERSION
from .._runtime import files
from .patch import Setup

#: The probes of one round, and the readings of each.
Round = tuple[list[np.ndarray], list[np.ndarray]]


_HEADER = "journal"
_ROUNDS = "stages"


class Record:
    """`dt` is the user's own, if any. An earlier run's clock goes before our default one."""

    def __init__(
        self,
        path: files.PathLike | None,
        setup: Setup,
        dt: float | None,
        shots: int,
        seed: int | None,
    ) -> None:
        self.seed = secrets.randbits(63) if seed is None else seed
        self.dt = setup.dt
        #: Those of an earlier run, which are not measured again.
        self.earlier: list[Round] = []
        self._journal = None if path is None else Journal(files.as_path("checkpoint", path))
        if self._journal is None:
            return
        identity = calibration_identity(setup.model, setup.noises, dt, shots)
        headers = self._journal.read(_HEADER)
        if not headers:
            self._journal.write(_HEADER, 0, [(tuple(identity), self.seed, VERSION, self.dt)])
            return
        saved, saved_seed, *more = headers[0]
        if isinstance(saved, str):  # format 4 hashed the whole model
            hashed = (setup.model.without_functions(), tuple(setup.noises), setup.dt, shots)
            is_same = saved == archive.fingerprint(hashed, RECORDS, version=4)
        else:
            is_same = identity.matches(saved)
        if not is_same or seed not in (None, saved_seed):
            raise ValueError(
                f"checkpoint {path} belongs to another run: it is a search's, or its system, "
                "deviations, shots or seed differ. Give another path."
            )
        self.seed = saved_seed
        self.dt = more[1] if more else setup.dt
        self.earlier = self._journal.read(_ROUNDS)

    def keep(self, number: int, measured: Round) -> None:
        if self._journal:
            self._journal.write(_ROUNDS, number, [measured])
