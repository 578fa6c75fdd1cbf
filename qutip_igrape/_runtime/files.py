"""Writing files so that a failure never leaves half of one, or harms the one that was there."""

import io
import os
import re
import stat
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

PathLike = str | os.PathLike[str]

#: SQLite's application id, which marks a database as one of our checkpoints.
CHECKPOINT_MARK = b"iGRP"
_MARK_PLACE = slice(68, 72)


def as_path(name: str, given: object) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"{name} must be a file path, but got {type(given).__name__}.")
    return Path(given).expanduser()


def _kind_of(path: Path) -> str:
    """Of one of our own stored formats, such as "result"; empty for any other file."""
    with suppress(OSError, KeyError, zipfile.BadZipFile):
        with path.open("rb") as stream:
            if stream.read(_MARK_PLACE.stop)[_MARK_PLACE] == CHECKPOINT_MARK:
                return "checkpoint"
        with zipfile.ZipFile(path) as archive, archive.open("content.json") as content:
            if found := re.search(rb'"qutip-igrape (\w+)"', content.read(64)):
                return found[1].decode()
    return ""


@contextmanager
def replacing(path: Path, kind: str = "") -> Iterator[IO[bytes]]:
    """A stream whose content takes the place of `path` once the block ends without an error.

    `kind` is that of the stored format that is written. A file of another kind is someone's work.
    """
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file in it.")
    if path.is_file() and (other := _kind_of(path)) not in ("", kind):
        raise FileExistsError(
            f"{path} exists, and holds a {other} that would be lost. Give another path, or delete "
            "that file first."
        )
    if path.exists() and not _can_be_swapped(path):
        yield (content := io.BytesIO())
        path.write_bytes(content.getvalue())
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        if path.exists():
            draft.touch(0o600)
            draft.chmod(stat.S_IMODE(path.stat().st_mode))
        with draft.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _can_be_swapped(path: Path) -> bool:
    """A new file would not be the same pipe, link or device, or have the same owners and rights."""
    found = path.stat()
    is_ours = not hasattr(os, "getuid") or (found.st_uid, found.st_gid) == (
        os.getuid(),
        os.getgid(),
    )
    return (
        stat.S_ISREG(found.st_mode) and found.st_nlink == 1 and is_ours and os.access(path, os.W_OK)
    )


def write_text(path: Path, text: str, encoding: str = "utf-8") -> Path:
    with replacing(path) as stream:
        stream.write(text.encode(encoding))
    return path
