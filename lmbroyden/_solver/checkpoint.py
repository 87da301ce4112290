"""A state dictionary in an `.npz` file: its arrays as entries, and the rest as JSON."""

from __future__ import annotations

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from lmbroyden._solver.state import VERSION, check_version

FORMAT = "lmbroyden checkpoint"


def write(path: str | os.PathLike[str], state: dict[str, Any]) -> None:
    """Write beside `path`, then rename, so that a crash leaves the earlier file whole."""
    path = Path(os.path.realpath(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path.name}: there is no folder {path.parent}")
    arrays = {key: value for key, value in state.items() if isinstance(value, np.ndarray)}
    rest = json.dumps({key: value for key, value in state.items() if key not in arrays})
    entries: dict[str, Any] = {"format": FORMAT, "version": VERSION, "scalars": rest, **arrays}
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            np.savez(file, **entries)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not an lmbroyden checkpoint: it is not an .npz file")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                ours = "format" in archive and str(archive["format"]) == FORMAT
                state = dict(archive) if ours else None
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            ValueError,
            RuntimeError,
        ) as error:
            raise ValueError(f"The checkpoint {path} is truncated or damaged: {error}") from None
    if state is None or not {"version", "scalars"} <= state.keys():
        raise ValueError(f"{path} is not an lmbroyden checkpoint")
    check_version(state["version"].tolist(), f"The checkpoint {path}")
    return state | dict(json.loads(str(state["scalars"])))
