"""Write files whole or not at all."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

from irtglmm.errors import InputError, show


def check_target(path: Any) -> Path:
    """Return the file that `path` means, refusing one that could not be written."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not a {type(path).__name__}.")
    name = show(os.fspath(path))
    try:
        target = Path(path).expanduser().resolve()
        if target.exists() and not target.is_file():
            what = "a folder" if target.is_dir() else "not an ordinary file"
            raise InputError(f"{name} is {what}. Give the name of a file to write.")
        if not target.parent.is_dir():
            raise InputError(f"{name} cannot be written: its folder does not exist. Create it.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"{name} is read-only. Choose another name.")
        probe = _draft(target)
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(f"{name} cannot be written: {error.strerror}.") from None
    return target


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Write each file beside its target, and move them into place once all are complete."""
    drafts = {target: _draft(target) for target in contents}
    try:
        for target, draft in drafts.items():
            draft.write_bytes(contents[target])
            if target.exists():
                draft.chmod(target.stat().st_mode)
        for target, draft in drafts.items():
            draft.replace(target)
    except OSError as error:
        raise InputError(
            f"{show(str(target))} cannot be written: {error.strerror}. Close it if it is open, "
            "or choose another name."
        ) from None
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()


def _draft(target: Path) -> Path:
    return target.with_name(f".irtglmm-{uuid4().hex[:12]}.tmp")
