"""A file of designed blocks, which later runs take or start from.

It is an SQLite database with one archive in each row. Rows are only ever added, each in its own
transaction, so runs may share the file and a kill loses nothing.
"""

import io
import sqlite3
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._results import archive
from .._runtime.files import CHECKPOINT_MARK

_APPLICATION_ID = int.from_bytes(CHECKPOINT_MARK)
_LOCK_SECONDS = 10.0


@dataclass(frozen=True, eq=False)
class Designed:
    """A block's pulse. With the virtual Z rotations by `phases` after it, it makes its gate."""

    amps: np.ndarray  # [slot, control of the block], counted from rest
    phases: np.ndarray  # one for each of its qubits
    error: float


_CLASSES = {"Designed": Designed}


class Library:
    """A row holds the blocks that were designed together.

    Its `key` stands for their gates and their system, and its `family` for the gates alone.
    """

    def __init__(self, name: str, path: Path) -> None:
        self._name = f"{name} {path}"
        self._path = path.absolute()
        self._unwritten: list[tuple[str, str, bytes]] = []
        try:
            with self._opened() as database:
                database.execute("SELECT count(*) FROM blocks").fetchone()
        except (sqlite3.DatabaseError, OSError) as error:
            raise ValueError(
                f"{self._name} cannot be used ({error}), and is left as it is. Give another path."
            ) from None

    @contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with closing(sqlite3.connect(self._path, _LOCK_SECONDS)) as database, database:
            listed = "SELECT name FROM sqlite_master WHERE type = 'table'"
            if ("blocks",) not in database.execute(listed).fetchall():
                database.execute("BEGIN IMMEDIATE")  # another run may be making it too
                if database.execute(listed).fetchall() not in ([], [("blocks",)]):
                    raise sqlite3.DatabaseError("it holds something other than blocks")
                database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                database.execute("CREATE TABLE IF NOT EXISTS blocks (key, family, archive)")
            yield database

    def _newest(self, column: str, value: str) -> Iterator[tuple[Designed, ...]]:
        """A row that is damaged is passed over, and its blocks are designed again."""
        rows = []
        with suppress(sqlite3.DatabaseError, OSError), self._opened() as database:
            query = f"SELECT archive FROM blocks WHERE {column} = ? ORDER BY rowid DESC"
            rows = database.execute(query, (value,)).fetchall()
        for (row,) in rows:
            with suppress(ValueError, TypeError):
                yield archive.read(io.BytesIO(row), self._name, "library", _CLASSES)

    def designed(self, key: str, goal: float) -> tuple[Designed, ...] | None:
        good = (own for own in self._newest("key", key) if sum(b.error for b in own) <= goal)
        return next(good, None)

    def similar(self, family: str) -> tuple[Designed, ...] | None:
        return next(self._newest("family", family), None)

    def add(self, key: str, family: str, blocks: Sequence[Designed]) -> None:
        """If the file cannot be written now, the next call that can writes these too."""
        archive.write(stream := io.BytesIO(), "library", tuple(blocks), _CLASSES)
        self._unwritten.append((key, family, stream.getvalue()))
        try:
            with self._opened() as database:
                database.executemany("INSERT INTO blocks VALUES (?, ?, ?)", self._unwritten)
            self._unwritten.clear()
        except (sqlite3.DatabaseError, OSError) as error:
            if len(self._unwritten) == 1:
                text = f"{self._name} could not be written ({error}). The run will try again."
                warnings.warn(text, stacklevel=1)
