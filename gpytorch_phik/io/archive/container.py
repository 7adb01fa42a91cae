"""The container of saved files: a zip of a JSON manifest and .npy arrays. See docs/saving.md."""

import errno
import json
import os
import secrets
import stat
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

import numpy as np
import torch

from ...compat.files import upgrade_file
from ...labels.gaps import trusting

FORMAT = "gpytorch-phik"
VERSION = 4
_MANIFEST = "manifest.json"
_ARRAY = "$array"
_CONTENTS = ("Ensemble", "PhIKGP", "HybridGP", "StationGP", "NonlinearGP")


def write_archive(path: str | os.PathLike, content: str, data: dict[str, Any]) -> None:
    """Store `data`, a tree of JSON values, arrays and tensors. Arrays are written in pieces.

    `content` is the name of the class that is saved. If writing fails, an old file stays as it was.
    """
    arrays: dict[int, tuple[str, Any]] = {}

    def refer(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray | torch.Tensor):
            raise TypeError(f"A {type(value).__name__} cannot be saved: {value!r}.")
        return {_ARRAY: arrays.setdefault(id(value), (f"arrays/{len(arrays)}.npy", value))[0]}

    manifest = {"format": FORMAT, "version": VERSION, "content": content, "data": data}
    text = json.dumps(manifest, default=refer, indent=1)
    with _replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_entry(_MANIFEST), text)
        for name, value in arrays.values():
            array = value.detach().cpu().numpy() if torch.is_tensor(value) else value
            with archive.open(_entry(name), "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, array, allow_pickle=False)


def read_archive(path: str | os.PathLike, content: str) -> dict[str, Any]:
    """The `data` that `write_archive` stored, with NumPy arrays, in the present format.

    Every checksum is verified.
    """
    name = os.fsdecode(path)
    foreign = ValueError(
        f"{name} is not a file that gpytorch_phik saved. Pass one written by ensemble.save or "
        "model.save. Build an ensemble from other data with Ensemble.from_grid, from_xarray or "
        "from_meshio."
    )
    with open(name, "rb") as file:
        start = file.read(30 + len(_MANIFEST))  # A zip's first entry has its name at byte 30.
        if len(start) < 30 + len(_MANIFEST) and b"PK\3\4".startswith(start[:4]):
            raise ValueError(_damaged(name, f"it has only {len(start)} bytes"))
        if not start.endswith(_MANIFEST.encode()) and not zipfile.is_zipfile(file):
            raise foreign
        with decoding(name):
            archive = zipfile.ZipFile(file)
            has_manifest = start.endswith(_MANIFEST.encode()) or _MANIFEST in archive.namelist()
            text = archive.read(_MANIFEST) if has_manifest else b"null"
            manifest = json.loads(text)
        if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
            raise foreign
        _check_header(name, manifest, content)
        with decoding(name):
            return upgrade_file(_with_arrays(archive, text)["data"], content)


@contextmanager
def decoding(path: str | os.PathLike) -> Iterator[None]:
    """Blame the file for whatever goes wrong while its contents are interpreted."""
    try:
        with trusting():
            yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # damaged bytes surface as a dozen unrelated exception types
        reason = f"{type(error).__name__}: {error}".rstrip(". ")
        raise ValueError(_damaged(os.fsdecode(path), reason)) from error


def _damaged(name: str, reason: str) -> str:
    return f"{name} is truncated or damaged ({reason}). Copy it again, or save it anew."


def _check_header(name: str, manifest: dict[str, Any], content: str) -> None:
    version, written_by = manifest.get("version"), manifest.get("content")
    if not isinstance(version, int) or version < 1:
        raise ValueError(_damaged(name, f"its format version is {version!r}"))
    if version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than the {VERSION} that this "
            "release reads. Upgrade gpytorch-phik."
        )
    if written_by not in _CONTENTS:
        raise ValueError(_damaged(name, f"its content is {written_by!r}"))
    if written_by != content:
        remedy = f"{written_by}.load(path)" + (".ensemble" if content == "Ensemble" else "")
        raise ValueError(
            f"{name} was written by {written_by}.save, not {content}.save. Use {remedy}."
        )


def _with_arrays(archive: zipfile.ZipFile, text: bytes) -> Any:
    """The manifest `text` as a tree, with each reference to an array replaced by that array."""
    arrays: dict[str, np.ndarray] = {}

    def resolve(node: dict[str, Any]) -> Any:
        if set(node) != {_ARRAY}:
            return node
        name = node[_ARRAY]
        if name not in arrays:
            with archive.open(name) as stream:
                array = np.lib.format.read_array(stream, allow_pickle=False)
                if stream.read(1):  # the checksum is verified only at the end of the entry
                    raise ValueError(f"{name} is longer than its header says")
            arrays[name] = array.astype(array.dtype.newbyteorder("="), copy=False)
        return arrays[name]

    return json.loads(text, object_hook=resolve)


def _entry(name: str) -> zipfile.ZipInfo:
    """An entry without a time stamp, so that the same content gives the same bytes."""
    entry = zipfile.ZipInfo(name)
    entry.external_attr = 0o644 << 16
    return entry


@contextmanager
def _replacing(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once it is whole and on the disk."""
    name = os.fsdecode(path)
    target, mode = os.path.realpath(name), None
    if os.path.exists(target):
        if not os.path.isfile(target):
            raise ValueError(f"path must name a file, but {name!r} is a folder or a device.")
        if not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), name)
        mode = stat.S_IMODE(os.stat(target).st_mode)
    folder = os.path.dirname(target)
    partial = os.path.join(folder, f".phik-{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb") as file:
            if mode is not None:
                with suppress(PermissionError):  # some file systems have no modes
                    os.chmod(partial, mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, f"{error.strerror}, so nothing was saved", name) from error
    finally:
        with suppress(OSError):
            os.unlink(partial)
    with suppress(OSError):  # not every system can sync a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
