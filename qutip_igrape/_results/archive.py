"""Our file format: a zip of ``content.json`` and ``arrays.bin``, with no pickle in it.

In the JSON, every object has one key that says what it is. Reading builds only plain values,
arrays and the dataclasses that the caller allows.
"""

import dataclasses
import io
import json
import math
import zipfile
import zlib
from collections.abc import Iterable
from typing import IO, Any

import numpy as np
from scipy import sparse

from .._runtime import checks
from .._version import __version__

VERSION = 1
_DTYPES = {"f": "<f8", "c": "<c16", "i": "<i8", "u": "<i8"}


def _encode(value: Any, blob: io.BytesIO) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple):
        return [_encode(item, blob) for item in value]
    if isinstance(value, list):
        return {"list": _encode(tuple(value), blob)}
    if isinstance(value, dict):
        return {"dict": _encode(tuple(value.items()), blob)}
    if isinstance(value, np.ndarray):
        offset, dtype = blob.tell(), _DTYPES[value.dtype.kind]
        blob.write(value.astype(dtype).tobytes())
        return {"array": [dtype, value.shape, offset]}
    if sparse.issparse(value):
        return {"sparse": _encode((value.shape[0], value.row, value.col, value.data), blob)}
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return {
        type(value).__name__: {name.lstrip("_"): _encode(v, blob) for name, v in fields.items()}
    }


def _decode(node: Any, blob: bytes, classes: dict[str, Any]) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, blob, classes) for item in node)
    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    if kind == "array":
        dtype, shape, offset = content
        flat = np.frombuffer(blob, _DTYPES[dtype[1]], math.prod(shape), offset)
        return flat.reshape(shape).copy()
    if kind == "sparse":
        size, row, col, data = _decode(content, blob, classes)
        return sparse.coo_array((data, (row, col)), shape=(size, size))
    if kind in ("float", "list", "dict"):
        return {"float": float, "list": list, "dict": dict}[kind](_decode(content, blob, classes))
    names = [field.name for field in dataclasses.fields(classes[kind])]
    return classes[kind](**{n: _decode(content[n.lstrip("_")], blob, classes) for n in names})


def flatten(value: Any) -> tuple[Any, bytes]:
    """The JSON tree of a value, and the bytes of its arrays."""
    blob = io.BytesIO()
    return _encode(value, blob), blob.getvalue()


def write(stream: IO[bytes], kind: str, value: Any) -> None:
    tree, blob = flatten(value)
    header = {"format": f"qutip-igrape {kind}", "version": VERSION, "written_by": __version__}
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("content.json", json.dumps(header | {"content": tree}))
        archive.writestr("arrays.bin", blob)


def read(stream: IO[bytes], name: str, kind: str, classes: Iterable[type]) -> Any:
    """The value in an archive; `name` is what errors call it."""
    try:
        with zipfile.ZipFile(stream) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
            checks.fits(f"reading {name}", 4 * size, "Open it on a larger machine.")
            text, blob = archive.read("content.json"), archive.read("arrays.bin")
    except (zipfile.BadZipFile, KeyError, EOFError, OSError, RuntimeError, zlib.error) as error:
        raise _damaged(name, kind, error) from None
    try:
        header = json.loads(text)
        if header["format"] != f"qutip-igrape {kind}":
            raise KeyError(header["format"])
        if header["version"] <= VERSION:
            return _decode(header["content"], blob, {cls.__name__: cls for cls in classes})
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise _damaged(name, kind, error) from None
    raise ValueError(
        f"{name} has format version {header['version']}, and this release reads up to {VERSION}. "
        "Upgrade qutip-igrape to open it."
    )


def _damaged(name: str, kind: str, error: Exception) -> ValueError:
    return ValueError(
        f"{name} is truncated or damaged, or is not a qutip-igrape {kind} ({error!r}). "
        "Copy or save it again."
    )
