"""The container of saved files: a zip of `dbce.json` and `.npy` arrays, read without pickle and within limits."""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbce_envs.files import FilePath, plain_data, reason_for, replacing

VERSION = 6
"""Raised whenever an earlier release would misread a new file. Every earlier version stays readable."""

MANIFEST = "dbce.json"
MANIFEST_LIMIT = 64 * 2**20
TOTAL_LIMIT = 2**30
"""In bytes, unpacked."""

Arrays = Mapping[str, NDArray[Any]]

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, TokenError, TypeError, ValueError)


class Refused(ValueError):
    """A file that may be whole, but that this release does not open."""


def is_archive(path: FilePath) -> bool:
    """Whether a file starts as a saved one does, whatever its name and however it goes on."""
    with Path(path).open("rb") as file:
        start = file.read(30 + len(MANIFEST))
    return start.startswith(b"PK") and start.endswith(MANIFEST.encode())


def write(path: FilePath, manifest: Mapping[str, Any], arrays: Arrays) -> None:
    text = json.dumps({"format": "dbce", "version": VERSION, **manifest}, default=plain_data).encode()
    _check_sizes(path, len(text), len(text) + sum(array.nbytes + 128 for array in arrays.values()))
    with replacing(path) as draft, zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open(MANIFEST, "w") as file:
            file.write(text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as file:
                stored = np.ascontiguousarray(array, "<f8" if array.dtype.kind == "f" else "<i8")
                np.save(file, stored, allow_pickle=False)


def read(path: FilePath) -> tuple[dict[str, Any], Arrays]:
    with Path(path).open("rb") as file:
        if file.read(2) != b"PK":
            raise Refused(f"{path} is not a game or solution that dbce saved, or it is damaged.")
        try:
            with zipfile.ZipFile(file) as archive:
                members = archive.infolist()
                if MANIFEST not in archive.namelist():
                    raise Refused(f"{path} is not a game or solution that dbce saved: it holds no {MANIFEST}.")
                _check_sizes(path, archive.getinfo(MANIFEST).file_size, sum(member.file_size for member in members))
                manifest = json.loads(_unpacked(archive, archive.getinfo(MANIFEST)))
                _check_version(path, manifest)
                stored = (member for member in members if member.filename.endswith(".npy"))
                return manifest, {member.filename[:-4]: _array(_unpacked(archive, member)) for member in stored}
        except Refused:
            raise
        except _DAMAGE as error:
            raise damaged(path, error) from error


def damaged(path: FilePath, cause: Exception) -> ValueError:
    if isinstance(cause, zipfile.BadZipFile) and "not a zip" in str(cause):
        return ValueError(f"{path} is damaged: its end is missing, as after an unfinished copy.")
    return ValueError(f"{path} is damaged: {reason_for(cause)}")


def _check_sizes(path: FilePath, manifest: int, total: int) -> None:
    for what, size, limit in (("names and history", manifest, MANIFEST_LIMIT), ("contents", total, TOTAL_LIMIT)):
        if size > limit:
            raise Refused(f"{path} is too large: its {what} take {size:,} bytes, and the limit is {limit:,}.")


def _check_version(path: FilePath, manifest: Any) -> None:
    if manifest["format"] != "dbce" or type(version := manifest["version"]) is not int or version < 1:
        raise ValueError("it states no valid format and version.")
    if version > VERSION:
        raise Refused(
            f"{path} was saved by a newer dbce, in format version {version}. "
            f"This release reads versions up to {VERSION}: upgrade to open it."
        )


def _unpacked(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    # Only these two methods stop unpacking at the number of bytes asked for.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{member.filename} is packed by a method other than deflate.")
    with archive.open(member) as file:
        return file.read(member.file_size + 1)


def _array(data: bytes) -> NDArray[Any]:
    """An array over the bytes that are there, so that a declared shape allocates nothing."""
    file = io.BytesIO(data)
    np.lib.format.read_magic(file)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
    if fortran or dtype.str not in ("<f8", "<i8") or 8 * math.prod(shape) != len(data) - file.tell():
        raise ValueError(f"an array does not hold the 64-bit numbers of shape {shape} that it should.")
    return np.frombuffer(data, dtype, offset=file.tell()).reshape(shape)
