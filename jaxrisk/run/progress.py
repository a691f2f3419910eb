"""The progress bar that long runs show."""

import contextlib
from collections.abc import Iterator
from typing import Any

from jaxrisk.models.quantities import sessions

_PATIENCE = 1.0  # seconds before a bar appears unasked


def progress_bar(progress: bool | None, total: float, unit: str, description: str = "") -> Any:
    """A tqdm bar, to use in `with`. None shows it only on a long run in a terminal."""
    from tqdm import tqdm

    if progress not in (None, True, False):
        raise TypeError(f"progress must be None, True or False, got {progress!r}")
    return tqdm(
        desc=description or None,
        total=total,
        unit=unit,
        unit_scale=True,
        disable=None if progress is None else not progress,
        delay=0 if progress else _PATIENCE,
        leave=bool(progress),
    )


@contextlib.contextmanager
def watch(model: Any, progress: bool | None, total: int, description: str) -> Iterator[Any]:
    """A bar of runs for a verb's loop. An outside simulator shows its own, run by run, instead."""
    with (
        sessions(model, total, progress) as simulated,
        progress_bar(False if simulated else progress, total, "run", description) as bar,
    ):
        yield bar
