"""Files that are written whole or not at all, and versioned .npz archives without pickle."""

import contextlib
import hashlib
import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from coptd_gym._checks import Array

PathLike: TypeAlias = str | os.PathLike[str]


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """Write beside `path`, then swap the file in, so a failure leaves the old one whole."""
    final = Path(path)
    if not final.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {final}: create the folder {final.parent} first.")
    temporary = final.with_name(f".{final.name}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, final)
    finally:
        temporary.unlink(missing_ok=True)


def write_archive(
    path: PathLike, kind: str, version: int, content: dict[str, Any], arrays: dict[str, Array]
) -> None:
    header = {"format": f"coptd-gym {kind}", "version": version, "content": content}
    header["digest"] = digest(content, arrays)
    members: dict[str, Any] = {"header": np.array(json.dumps(header)), **arrays}
    with atomic_write(path) as file:
        np.savez_compressed(file, **members)


def read_archive(path: PathLike, kind: str, version: int) -> tuple[Any, dict[str, Array]]:
    """The content and arrays of an archive whose version is at most `version`."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}
            header = json.loads(arrays.pop("header").item())
            found, found_version = header["format"], int(header["version"])
        except (
            *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
            *(AttributeError, KeyError, TypeError, ValueError),
        ) as error:
            raise ValueError(
                f"{path} is not a coptd-gym {kind} file, or it is cut short or damaged. "
                "Use a whole file that save() wrote."
            ) from error
    if found != f"coptd-gym {kind}":
        raise ValueError(f"{path} is a {found} file, not a coptd-gym {kind} file.")
    if found_version > version:
        raise ValueError(
            f"{path} has {kind} format version {found_version}, newer than the {version} that "
            "this release reads. Upgrade coptd-gym."
        )
    if header.get("digest") != digest(header.get("content"), arrays):
        raise ValueError(f"{path} was changed or damaged after it was saved. Save it again.")
    return header["content"], arrays


def json_number(number: float) -> float | None:
    """Strict JSON has no infinity or NaN."""
    return float(number) if math.isfinite(number) else None


def digest(content: Any, arrays: dict[str, Array]) -> str:
    """A fingerprint of JSON content and arrays."""
    sha = hashlib.sha256(json.dumps(content, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        sha.update(f"{name}{array.shape}{array.dtype.str}".encode())
        sha.update(array.tobytes())
    return sha.hexdigest()
