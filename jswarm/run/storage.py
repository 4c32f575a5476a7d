"""The files of a checkpoint: numbered saves, each of which appears whole or not at all."""

import hashlib
import json
import os
import re
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from jswarm.run.fingerprint import digest

FORMAT = 1
_SAVE = re.compile(r"save-(\d+)")
_DRAFT = ".jswarm-draft"


def _orbax() -> Any:
    try:
        import orbax.checkpoint
    except ImportError as error:
        raise ImportError(
            'checkpoint= needs Orbax: run pip install ".[checkpoint]" in a clone of jswarm'
        ) from error
    return orbax.checkpoint


def _checksum(manifest: dict[str, Any], arrays: dict[str, np.ndarray]) -> str:
    described = {name: value for name, value in manifest.items() if name != "checksum"}
    text = json.dumps(described, sort_keys=True) + digest(arrays)
    return hashlib.sha256(text.encode()).hexdigest()


def _flush(*paths: Path) -> None:
    """Get files and folders onto the disk, so that a power cut cannot reorder the steps."""
    for path in paths if os.name == "posix" else ():
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class Folder:
    """A folder of saves. Nothing in it changes before the first `write`."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, got {path!r}")
        self.path = Path(path).expanduser().absolute()
        nearest = next(place for place in (self.path, *self.path.parents) if place.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise ValueError(f"checkpoint must be a folder that can be written; {nearest} is not")
        self._checkpointer = _orbax().PyTreeCheckpointer()

    def read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]] | None:
        """The newest save's manifest and arrays, or None if there is no save."""
        if not (saves := self._saves()):
            return None
        save = saves[max(saves)]
        try:
            manifest = json.loads((save / "manifest.json").read_text())
            is_newer = manifest["format"] > FORMAT
            if not is_newer:
                numbered = self._checkpointer.restore(save / "arrays")
                names = manifest["arrays"]
                arrays = {name: np.array(numbered[f"array{i}"]) for i, name in enumerate(names)}
                if manifest["checksum"] != _checksum(manifest, arrays):
                    raise ValueError("its contents do not match their checksum")
        except Exception as error:
            raise self.refusal(f"is damaged ({str(error)[:200]})") from error
        if is_newer:
            raise self.refusal(
                f"has the newer format {manifest['format']}, and this jswarm reads up to {FORMAT}: "
                "upgrade jswarm"
            )
        return manifest, arrays

    def write(self, manifest: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        draft, older = self.path / _DRAFT, self._saves()
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
        numbered = {f"array{i}": array for i, array in enumerate(arrays.values())}
        self._checkpointer.save(draft / "arrays", numbered)
        manifest = {"format": FORMAT, **manifest, "arrays": list(arrays)}
        manifest["checksum"] = _checksum(manifest, arrays)
        (draft / "manifest.json").write_text(json.dumps(manifest, indent=1))
        _flush(*draft.rglob("*"), draft)
        draft.rename(self.path / f"save-{max(older, default=0) + 1}")
        _flush(self.path)
        for save in older.values():
            shutil.rmtree(save)

    def refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"the checkpoint in {self.path} {cause}. It has been left as it is; "
            "to start afresh, give another folder"
        )

    def _saves(self) -> dict[int, Path]:
        entries = self.path.iterdir() if self.path.exists() else ()
        return {int(name[1]): entry for entry in entries if (name := _SAVE.fullmatch(entry.name))}
