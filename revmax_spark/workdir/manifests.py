"""Writing and reading files with checksums, so that a damaged or half-written file is never used.

A *manifest* is a JSON file that lists some data files with their checksums, and is written after them. A data file is
valid only if a manifest lists it and its checksum matches.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xxhash

from revmax_spark.errors import InputError, RevmaxError, option
from revmax_spark.model.arrays import Array
from revmax_spark.storage import Bytes, Location

WORK_FORMAT_VERSION = 1

Entry = dict[str, Any]
"""A file's name, size and checksum, and for an array its type and shape."""


class Damaged(RevmaxError):
    """The error for a stored file that is missing, has the wrong size, or fails its checksum."""


def digest(*values: Any) -> str:
    """Hash some JSON values into 24 hexadecimal digits, for use as a name."""
    return xxhash.xxh3_128_hexdigest(json.dumps(values, sort_keys=True).encode())[:24]


def bytes_of(array: Array) -> memoryview:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def write_file(folder: Location, name: str, data: Bytes) -> Entry:
    (folder / name).write(data)
    return {"name": name, "bytes": len(data), "xxh3": xxhash.xxh3_128_hexdigest(data)}


def verify(folder: Location, entry: Entry, data: Any) -> None:
    """Raise `Damaged` unless a file's `data` has the size and checksum in `entry`. `data` is None if it is missing."""
    if data is None:
        raise Damaged(f"{folder / entry['name']} is missing")
    if len(data) != entry["bytes"]:
        raise Damaged(f"{folder / entry['name']} has {len(data):,} bytes instead of {entry['bytes']:,}")
    if xxhash.xxh3_128_hexdigest(data) != entry["xxh3"]:
        raise Damaged(f"{folder / entry['name']} fails its checksum")


def read_file(folder: Location, entry: Entry) -> Any:
    data = (folder / entry["name"]).read()
    verify(folder, entry, data)
    return data


def write_array(folder: Location, name: str, array: Array) -> Entry:
    return write_file(folder, f"{name}.bin", bytes_of(array)) | {"dtype": array.dtype.str, "shape": list(array.shape)}


def as_array(entry: Entry, data: Any) -> Array:
    array = np.frombuffer(data, entry["dtype"]).reshape(entry["shape"])
    array.flags.writeable = False
    return array


def read_array(folder: Location, entry: Entry) -> Array:
    return as_array(entry, read_file(folder, entry))


def write_manifest(location: Location, files: Mapping[str, Entry], **facts: Any) -> None:
    body = {"format_version": WORK_FORMAT_VERSION, "files": dict(files), **facts}
    location.write(json.dumps(body | {"seal": digest(location.parts, body)}).encode())


def read_manifest(location: Location) -> dict[str, Any] | None:
    """Return a manifest's JSON, or None if the file is missing. Raise `Damaged` if it was altered or moved."""
    if (data := location.read()) is None:
        return None
    try:
        body = json.loads(data.to_pybytes())
        newer = body["format_version"] > WORK_FORMAT_VERSION
        sealed = body.pop("seal", None) == digest(location.parts, body)
    except (ValueError, KeyError, TypeError):
        raise Damaged(f"{location} is not a manifest") from None
    if newer:
        raise InputError(
            f"{location} has work folder format version {body['format_version']}, and this release reads up to "
            f"{WORK_FORMAT_VERSION}. Upgrade revmax-spark, or choose another {option('work_dir')}."
        )
    if not sealed:
        raise Damaged(f"{location} fails its checksum")
    return dict(body)
