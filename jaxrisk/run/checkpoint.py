"""Saves the progress of a long verb. docs/large-runs.md describes the file."""

import json
import os
import tempfile
import time
from pathlib import Path
from typing import Any

import jax

from jaxrisk.numerics import checks
from jaxrisk.numerics.arrays import float_type
from jaxrisk.run.fingerprint import digest, fingerprint

_FORMAT, _VERSION = "jaxrisk checkpoint", 1
_INTERVAL = 1.0  # seconds between writes
_LARGEST = 2**28  # bytes; a real checkpoint is far smaller


class Checkpoint:
    """A file tied to one call. With no path it keeps nothing.

    `state` is what an earlier call saved, in plain JSON types, or None. Leaving a `with` block,
    by Ctrl-C or an error too, writes the latest update.
    """

    def __init__(
        self, path: Any, verb: str, model: Any, method: Any, key: jax.Array, settings: dict
    ) -> None:
        self.state: Any = None
        self._pending, self._written = False, -float("inf")
        if path is not None and not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, got {path!r}")
        self.path = None if path is None else Path(os.path.realpath(path))
        if self.path is None:
            return
        described = {"model": model, "method": method, "key": key, **settings}
        prints = {name: fingerprint(value) for name, value in described.items()}
        self._call = {"verb": verb, "precision": float_type().name}
        self._call |= {name: outer for name, (outer, _) in prints.items()}
        self._traced = {"jax": jax.__version__, "functions": prints["model"][1]}
        self._check_writable(self.path)
        if self.path.exists():
            self.state = self._read(self.path)

    def update(self, state: Any) -> None:
        self.state, self._pending = state, True
        if time.monotonic() - self._written >= _INTERVAL:
            self._write()

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, *_: object) -> None:
        if self._pending:
            self._write()

    def _write(self) -> None:
        if self.path is None or jax.process_index() != 0:
            return
        content = {"call": self._call, "traced": self._traced, "state": self.state}
        whole = {"format": _FORMAT, "version": _VERSION, "sha256": digest(content), **content}
        handle, temporary = self._temporary(self.path)
        try:
            with os.fdopen(handle, "w", encoding="utf-8") as file:
                json.dump(whole, file)
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, self.path)
        finally:
            Path(temporary).unlink(missing_ok=True)
        self._pending, self._written = False, time.monotonic()

    def _read(self, path: Path) -> Any:
        def refuse(cause: str) -> ValueError:
            return ValueError(
                f"cannot resume from {path}: {cause}. It was left as it is; to start afresh, "
                "give another path or delete it"
            )

        if path.stat().st_size > _LARGEST:
            raise refuse("it is too large to be a checkpoint")
        try:
            whole = json.loads(path.read_bytes())
        except (ValueError, RecursionError):
            raise refuse("it is damaged, or is no checkpoint (it is not whole JSON)") from None
        if not isinstance(whole, dict) or whole.get("format") != _FORMAT:
            raise refuse("it is not a jaxrisk checkpoint")
        if whole.get("version") != _VERSION:
            version = whole.get("version")
            raise refuse(f"its format version is {version!r}, and this jaxrisk reads {_VERSION}")
        content: dict[str, Any] = {name: whole.get(name) for name in ("call", "traced", "state")}
        if digest(content) != whole.get("sha256"):
            raise refuse("it is damaged (its checksum does not match)")
        call, traced = content["call"], content["traced"]
        for name in ("verb", "precision"):
            if call[name] != self._call[name]:
                raise refuse(f"its {name} is {call[name]}, not {self._call[name]}")
        if others := [name for name in self._call if call.get(name) != self._call[name]]:
            raise refuse(f"it was written for another {' and another '.join(others)}")
        if traced["functions"] != self._traced["functions"]:
            if traced["jax"] == jax.__version__:
                raise refuse("it was written for another model (a function of it differs)")
            checks.warn(
                f"{path} was written under JAX {traced['jax']}, so it cannot be checked that the "
                "model's functions are the same as then",
                UserWarning,
            )
        return content["state"]

    def _check_writable(self, path: Path) -> None:
        try:
            if path.exists() and not path.is_file():
                raise OSError(0, "it is not a regular file")
            handle, temporary = self._temporary(path)
        except OSError as error:
            raise ValueError(f"checkpoint {path} cannot be written: {error.strerror}") from error
        os.close(handle)
        os.unlink(temporary)

    @staticmethod
    def _temporary(path: Path) -> tuple[int, str]:
        return tempfile.mkstemp(".tmp", f".{path.name}.", path.parent)
