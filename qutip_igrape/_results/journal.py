"""A checkpoint's file: an SQLite database of archives, which a kill at any moment leaves whole."""

import io
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from .._model.states import Density
from . import archive
from .step import Solution

_APPLICATION_ID = int.from_bytes(b"iGRP")
_CLASSES = {"Outcome": Solution, "Density": Density}


class Journal:
    def __init__(self, path: Path) -> None:
        self._path = path
        path.parent.mkdir(parents=True, exist_ok=True)
        with self._open() as database:
            if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
                if database.execute("PRAGMA page_count").fetchone()[0]:
                    raise ValueError(f"checkpoint {path} is another program's; give another path.")
                database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            for table in ("journal", "stages"):
                columns = "number INTEGER PRIMARY KEY, archive BLOB"
                database.execute(f"CREATE TABLE IF NOT EXISTS {table} ({columns})")

    @contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self._path)) as database, database:
                yield database
        except sqlite3.DatabaseError as error:
            raise ValueError(
                f"checkpoint {self._path} cannot be used ({error}). Give another path."
            ) from None

    def read(self, table: str) -> list[Any]:
        with self._open() as database:
            rows = database.execute(f"SELECT archive FROM {table} ORDER BY number").fetchall()
        name = f"checkpoint {self._path}"
        return [archive.read(io.BytesIO(row), name, "checkpoint", _CLASSES) for (row,) in rows]

    def write(self, table: str, first: int, values: Sequence[object]) -> None:
        """Put `values` in place of the rows from `first` on."""
        with self._open() as database:
            database.execute(f"DELETE FROM {table} WHERE number >= ?", (first,))
            for number, value in enumerate(values, first):
                archive.write(stream := io.BytesIO(), "checkpoint", value, _CLASSES)
                database.execute(f"INSERT INTO {table} VALUES (?, ?)", (number, stream.getvalue()))
