"""Our container: a zip of ``content.json`` and ``arrays.bin``, with no pickle in it.

In the JSON, every object has one key that says what it is. Reading builds only plain values,
arrays and the records of the schema that the caller has a class for.
"""

import hashlib
import io
import json
import math
import zipfile
import zlib
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
from scipy import sparse

from .._runtime import memory
from .._version import __version__
from .schema import FIELDS, VERSION, added_after

#: The class behind each record's stored name.
Classes = Mapping[str, type]
_BYTE = "|i1"  # for readings, which are many
_DTYPES = {"f": "<f8", "c": "<c16", "i": "<i8", "u": "<i8"}


def _flatten(
    whole: Any, classes: Classes, since: int = VERSION, until: int = VERSION
) -> tuple[Any, bytes]:
    """The JSON tree and the arrays' bytes.

    Fields newer than the version `since` are left out if unused, and all newer than `until` are.
    """
    blob = io.BytesIO()
    records = {cls: record for record, cls in classes.items()}

    def encode(value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, tuple):
            return [encode(item) for item in value]
        if isinstance(value, list):
            return {"list": encode(tuple(value))}
        if isinstance(value, dict):
            return {"dict": encode(tuple(value.items()))}
        if isinstance(value, np.ndarray):
            offset = blob.tell()
            dtype = _BYTE if value.dtype == np.int8 else _DTYPES[value.dtype.kind]
            blob.write(value.astype(dtype).tobytes())
            return {"array": [dtype, value.shape, offset]}
        if sparse.issparse(value):
            return {"sparse": encode((value.shape[0], value.row, value.col, value.data))}
        record = records[type(value)]
        unused = added_after(since, record)
        fields = {name: getattr(value, attribute) for name, attribute in FIELDS[record].items()}
        fields |= added_after(until, record)
        return {
            record: {n: encode(v) for n, v in fields.items() if n not in unused or v != unused[n]}
        }

    return encode(whole), blob.getvalue()


def _rebuild(tree: object, blob: bytes, classes: Classes, version: int) -> Any:
    def decode(node: Any) -> Any:
        if isinstance(node, list):
            return tuple(map(decode, node))
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        if kind == "array":
            dtype, shape, offset = content
            flat = np.frombuffer(
                blob, dtype if dtype == _BYTE else _DTYPES[dtype[1]], math.prod(shape), offset
            )
            return flat.reshape(shape).copy()
        if kind == "sparse":
            size, row, col, data = decode(content)
            return sparse.coo_array((data, (row, col)), shape=(size, size))
        if kind in ("float", "list", "dict"):
            return {"float": float, "list": list, "dict": dict}[kind](decode(content))
        fields = added_after(version, kind) | {name: decode(v) for name, v in content.items()}
        return getattr(classes[kind], "_restored", classes[kind])(
            **{attribute: fields[name] for name, attribute in FIELDS[kind].items()}
        )

    return decode(tree)


def fingerprint(value: object, classes: Classes, version: int = VERSION) -> str:
    """The hash that this `version` gives. It is the same in all that have the fields in use."""
    tree, blob = _flatten(value, classes, since=1, until=version)
    return hashlib.sha256(json.dumps(tree).encode() + blob).hexdigest()


def write(stream: IO[bytes], kind: str, value: object, classes: Classes) -> None:
    tree, blob = _flatten(value, classes)
    header = {"format": f"qutip-igrape {kind}", "version": VERSION, "written_by": __version__}
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("content.json", json.dumps(header | {"content": tree}))
        archive.writestr("arrays.bin", blob)


def read(stream: IO[bytes], name: str, kind: str, classes: Classes) -> Any:
    """The value in an archive; `name` is what errors call it."""
    try:
        with zipfile.ZipFile(stream) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
            memory.fits(f"reading {name}", 4 * size, "Open it on a larger machine.")
            text = archive.read("content.json")
            blob = archive.read("arrays.bin")
    except (zipfile.BadZipFile, KeyError, EOFError, OSError, RuntimeError, zlib.error) as error:
        raise _damaged(name, kind, error) from None
    try:
        header = json.loads(text)
        if header["format"] != f"qutip-igrape {kind}":
            raise KeyError(header["format"])
        if header["version"] <= VERSION:
            return _rebuild(header["content"], blob, classes, header["version"])
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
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
