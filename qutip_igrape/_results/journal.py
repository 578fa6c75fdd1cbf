"""A checkpoint's file: an SQLite database of archives, which a kill at any moment leaves whole."""

import io
import sqlite3
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from .._runtime.files import CHECKPOINT_MARK
from .._states.states import Density
from . import archive
from .step import Solution

_APPLICATION_ID = int.from_bytes(CHECKPOINT_MARK)
_CLASSES = {"Outcome": Solution, "Density": Density}
#: How long a write waits for someone who is reading the file.
_LOCK_SECONDS = 1.0


class Journal:
    """Tables of numbered rows. A file that cannot be used is refused when it is opened.

    Later it may be locked, moved or deleted, and that must not end a run. So all rows are held in
    memory too, and the next write that succeeds restores them.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()  # the user's own code may change the directory
        self._lock = threading.Lock()
        self._is_behind = False
        try:
            with self._opened() as database:
                listed = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
                self._rows = {name: self._stored(database, name) for (name,) in listed.fetchall()}
        except (sqlite3.DatabaseError, OSError) as error:
            raise ValueError(
                f"checkpoint {self.path} cannot be used ({error}); give another path."
            ) from None

    @contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with closing(sqlite3.connect(self.path, _LOCK_SECONDS)) as database, database:
            if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
                if database.execute("PRAGMA page_count").fetchone()[0]:
                    raise sqlite3.DatabaseError("it is another program's")
                database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            yield database

    def _stored(self, database: sqlite3.Connection, table: str) -> list[Any]:
        quoted = table.replace('"', '""')
        rows = database.execute(f'SELECT archive FROM "{quoted}" ORDER BY number').fetchall()
        name = f"checkpoint {self.path}"
        return [archive.read(io.BytesIO(row), name, "checkpoint", _CLASSES) for (row,) in rows]

    def read(self, table: str) -> list[Any]:
        return list(self._rows.get(table, ()))

    def write(self, table: str, first: int, values: Sequence[object]) -> None:
        """Put `values` in place of the rows from `first` on."""
        with self._lock:
            self._rows.setdefault(table, [])[first:] = values
            is_whole = self.path.exists() and not self._is_behind
            changed = {table: first} if is_whole else dict.fromkeys(self._rows, 0)
            try:
                with self._opened() as database:
                    database.execute("BEGIN")
                    for name, start in changed.items():
                        self._store(database, name, start)
                self._is_behind = False
            except (sqlite3.DatabaseError, OSError) as error:
                if not self._is_behind:
                    warnings.warn(
                        f"checkpoint {self.path} could not be written ({error}). The run goes on, "
                        "and will try again.",
                        stacklevel=1,
                    )
                self._is_behind = True

    def _store(self, database: sqlite3.Connection, table: str, first: int) -> None:
        quoted = table.replace('"', '""')
        columns = "number INTEGER PRIMARY KEY, archive BLOB"
        database.execute(f'CREATE TABLE IF NOT EXISTS "{quoted}" ({columns})')
        database.execute(f'DELETE FROM "{quoted}" WHERE number >= ?', (first,))
        for number, value in enumerate(self._rows[table][first:], first):
            archive.write(stream := io.BytesIO(), "checkpoint", value, _CLASSES)
            database.execute(f'INSERT INTO "{quoted}" VALUES (?, ?)', (number, stream.getvalue()))
