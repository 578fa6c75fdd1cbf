"""A journal of finished attempts. A resumed run replays it, and so takes the very same path.

The file is an SQLite database, which a kill at any moment leaves whole. Row 0 names the problem
and holds the seed; row k holds the outcomes of the run's k-th batch of attempts.
"""

import hashlib
import io
import json
import secrets
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._results import archive
from .descent import Outcome
from .problem import Problem

_APPLICATION_ID = int.from_bytes(b"iGRP")


class Checkpoint:
    """Also the keeper of the run's seed. With no `path`, it keeps nothing else."""

    def __init__(self, path: Path | None, problem: Problem) -> None:
        self._path = path
        given = problem.options.seed
        self.seed = secrets.randbits(63) if given is None else given
        if path is None:
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        self._claim()
        mine = _fingerprint(problem)
        if (saved := self.recall(0)) is None:
            self.keep(0, (mine, self.seed))
        elif saved[0] == mine and given in (None, saved[1]):
            self.seed = saved[1]
        else:
            raise ValueError(
                f"checkpoint {path} belongs to another problem: its system, states, options or "
                "seed differ. Give another path, or delete the file to start afresh."
            )

    def _execute(self, statement: str, *values: Any) -> Any:
        assert self._path is not None
        try:
            with closing(sqlite3.connect(self._path)) as database, database:
                return database.execute(statement, values).fetchone()
        except sqlite3.DatabaseError as error:
            raise ValueError(
                f"checkpoint {self._path} cannot be used ({error}). Give another path."
            ) from None

    def _claim(self) -> None:
        if self._execute("PRAGMA application_id")[0] != _APPLICATION_ID:
            if (
                self._execute("SELECT name FROM sqlite_master")
                or self._execute("PRAGMA page_count")[0]
            ):
                raise ValueError(
                    f"checkpoint {self._path} is another program's; give another path."
                )
            self._execute(f"PRAGMA application_id = {_APPLICATION_ID}")
        self._execute(
            "CREATE TABLE IF NOT EXISTS journal (number INTEGER PRIMARY KEY, archive BLOB)"
        )

    def recall(self, number: int) -> Any:
        if self._path and (
            row := self._execute("SELECT archive FROM journal WHERE number = ?", number)
        ):
            name = f"checkpoint {self._path}"
            return archive.read(io.BytesIO(row[0]), name, "checkpoint", [Outcome])
        return None

    def keep(self, number: int, value: Any) -> None:
        if self._path:
            stream = io.BytesIO()
            archive.write(stream, "checkpoint", value)
            self._execute("INSERT OR REPLACE INTO journal VALUES (?, ?)", number, stream.getvalue())


def _fingerprint(problem: Problem) -> str:
    options = replace(problem.options, seed=None)
    guess = problem.guess and replace(problem.guess, steps=())  # their wall times differ by run
    tree, blob = archive.flatten((problem.model, problem.initial, problem.target, options, guess))
    return hashlib.sha256(json.dumps(tree).encode() + blob).hexdigest()
