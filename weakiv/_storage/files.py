"""A stored object as a file: a zip archive of ``state.json`` and numbered ``.npy`` arrays."""

from __future__ import annotations

import io
import os
import uuid
import zipfile
from pathlib import Path

import numpy as np

from weakiv._errors import WeakIVError
from weakiv._storage.state import Stored, flatten, restore

_STATE = "state.json"
#: Every pickle since protocol 2 starts with this byte.
_PICKLE = b"\x80"


def write(value: Stored, path: str | os.PathLike[str]) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    text, parts = flatten(value)
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {target.name!r}: {target.parent} is not a folder.")
    draft = target.with_name(f".{uuid.uuid4().hex}.weakiv")
    try:
        with open(draft, "wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_STATE, text)
                for number, part in enumerate(parts):
                    if not isinstance(part, np.ndarray):
                        raise TypeError(f"A {type(part).__name__} cannot be saved as plain data.")
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, part, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> object:
    """Read a file without running anything in it."""
    name = os.fspath(path)
    with open(Path(path).expanduser(), "rb") as file:
        if file.read(1) == _PICKLE:
            raise WeakIVError(
                f"{name!r} is a pickle, and weakiv.load never runs code. If you trust the file, "
                "open it with pickle.load, and then call .save on the results."
            )
        try:
            with zipfile.ZipFile(file) as archive:
                text = archive.read(_STATE).decode()
                # Reading a member whole is what checks its checksum.
                members = (archive.read(f"{j}.npy") for j in range(len(archive.namelist()) - 1))
                parts = [np.lib.format.read_array(io.BytesIO(member)) for member in members]
            return restore(text, parts)
        except (WeakIVError, MemoryError):
            raise
        except Exception as error:  # damage can surface as almost anything
            raise WeakIVError(
                f"{name!r} is damaged, or was not written by weakiv's .save ({error})."
            ) from error
