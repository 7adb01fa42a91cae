"""Run simulations behind a progress bar, keeping each result on disk as soon as it is done."""

import ast
import hashlib
import inspect
import os
import uuid
import zipfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

FOLDER = Path("output", "cache")  # under the current directory

Folder = str | os.PathLike | None


def run_all(
    simulate: Callable[..., np.ndarray],
    runs: Iterable[tuple],
    *,
    name: str,
    folder: Folder = FOLDER,
    uses: Sequence[Any] = (),
) -> np.ndarray:
    """Stack ``simulate(*arguments)`` for each tuple in runs; returns (len(runs), ...).

    Each result is one file in ``folder/name``, and ``folder=None`` stores nothing. The file's name
    is a hash of the arguments (numbers, strings, tuples and named tuples of those) and of the code
    of the modules that define ``simulate`` and the objects in ``uses``. So a changed parameter or
    an edited solver never meets an old result, while edited comments and docstrings cost nothing.
    """
    runs = list(runs)
    if not runs:
        raise ValueError(f"Expected at least one run of {name!r}, got none; raise the count.")
    code = simulate.__qualname__ + "".join(map(_code, (simulate, *uses)))
    results = []
    for arguments in tqdm(runs, desc=name, unit="run", delay=0.5, disable=None):
        if folder is None:
            results.append(simulate(*arguments))
            continue
        key = hashlib.sha256((code + _describe(arguments)).encode()).hexdigest()[:32]
        path = Path(folder, name, f"{key}.npz")
        result = _read(path)
        if result is None:
            result = simulate(*arguments)
            _write(path, result)
        results.append(result)
    return np.stack(results)


def _describe(value: Any) -> str:
    """Text that identifies a value. Arrays and functions have no such repr, so they are refused."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, tuple):
        return f"{type(value).__name__}({','.join(map(_describe, value))})"
    if value is None or isinstance(value, int | float | str):
        return repr(value)
    raise TypeError(
        f"runs must hold numbers, strings and tuples of those, got {type(value).__name__}; "
        "pass the numbers that it is made from."
    )


def _code(member: Any) -> str:
    """The source of the module that defines member, without comments, docstrings or layout."""
    tree = ast.parse(inspect.getsource(inspect.getmodule(member)))
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(
            node
        ):
            del node.body[0]
    return ast.unparse(tree)


def _read(path: Path) -> np.ndarray | None:
    """The stored result, or None if the file is missing or fails its checksum."""
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                return None
            with archive.open("result.npy") as file:
                return np.load(file)
    except (OSError, EOFError, KeyError, ValueError, RuntimeError, zipfile.BadZipFile):
        return None


def _write(path: Path, result: np.ndarray) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, result=result)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
