"""Digests that tell whether a stored run belongs to a call."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxrisk.distributions.joint import Joint
from jaxrisk.models.function import Function


def fingerprint(value: Any) -> tuple[str, str]:
    """A digest of what `value` describes, and one of the functions traced within it.

    The first rests on class names, field names and numbers alone. The second is finer, but it
    changes with the version of JAX.
    """
    programs: list[Any] = []
    described = _describe(value, programs)
    return digest(described), digest(programs)


def digest(value: Any) -> str:
    """The SHA-256 of plain JSON types."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _describe(value: Any, programs: list[Any]) -> Any:
    describe = functools.partial(_describe, programs=programs)
    if isinstance(value, Function):
        programs.append([value.program.portable_digest, describe(jax.tree.leaves(value))])
        return "function"
    if isinstance(value, Joint):
        return ["Joint", describe(value.marginals), describe(value.copula)]
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        # A field that is None is left out, so that a new option does not disown old files.
        own = {name: describe(entry) for name, entry in fields.items() if entry is not None}
        return [type(value).__name__, own]
    if isinstance(value, Mapping):
        return [[describe(name), describe(entry)] for name, entry in value.items()]
    if isinstance(value, list | tuple):
        return [describe(entry) for entry in value]
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return describe(jax.random.key_data(value))
    if isinstance(value, np.ndarray | np.generic | jax.Array | int | float):
        array = np.asarray(value, "<f8")
        return [list(array.shape), hashlib.sha256(array.tobytes()).hexdigest()]
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords])
    if hasattr(value, "_fingerprint"):
        return describe(value._fingerprint())
    return getattr(value, "__qualname__", type(value).__qualname__)
