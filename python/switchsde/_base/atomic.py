"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import BinaryIO

from switchsde._base.errors import InputError


@contextmanager
def written(path: str | PathLike[str], *, overwrite: bool = False) -> Iterator[BinaryIO]:
    """A file that takes the name `path` only once the block has ended without an error."""
    target = Path(path)
    draft = target.parent / f".{target.name[:64]}.{secrets.token_hex(4)}.part"
    try:
        _check_free(target, overwrite)
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _check_free(target, overwrite)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _check_free(target: Path, overwrite: bool) -> None:
    if target.is_dir():
        raise InputError(f"{target} is a folder; give the name of a file")
    if not overwrite and os.path.lexists(target):
        raise InputError(f"{target} already exists; choose another name, or ask to overwrite it")
