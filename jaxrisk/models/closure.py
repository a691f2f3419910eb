"""Separates a Python callable into its code and the numbers that it has captured."""

import dis
import functools
import types
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

Rebuild = Callable[[list[Any]], Callable]


def _is_number(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array):
        return value.ndim == 0 and jax.dtypes.issubdtype(value.dtype, np.floating)
    return isinstance(value, float | np.floating)


def split_leaves(function: Callable) -> tuple[list[Any], Rebuild]:
    """The floating-point leaves of a callable pytree, such as `jax.tree_util.Partial`."""
    numbers, rest = eqx.partition(function, _is_number)
    leaves, structure = jax.tree.flatten(numbers)
    return leaves, lambda new: eqx.combine(jax.tree.unflatten(structure, new), rest)


def split_captured(function: Callable) -> tuple[list[Any], Rebuild]:
    """The floats that a plain function names in its closure, its defaults or its module."""
    if type(function) is functools.partial:
        return split_leaves(
            jax.tree_util.Partial(function.func, *function.args, **function.keywords)
        )
    if not isinstance(function, types.FunctionType):
        return split_leaves(function)
    code, cells = function.__code__, function.__closure__ or ()
    if any(step.opname in ("STORE_GLOBAL", "STORE_DEREF") for step in dis.get_instructions(code)):
        return split_leaves(function)
    found = {("cell", i): _contents(cell) for i, cell in enumerate(cells)}
    found |= {("default", i): value for i, value in enumerate(function.__defaults__ or ())}
    found |= {("global", i): function.__globals__.get(n) for i, n in enumerate(code.co_names)}
    places = [place for place, value in found.items() if _is_number(value)]

    def rebuild(numbers: list[Any]) -> Callable:
        new = dict(zip(places, numbers, strict=True))
        names = {code.co_names[i]: value for (kind, i), value in new.items() if kind == "global"}
        copy = types.FunctionType(
            code,
            function.__globals__ | names if names else function.__globals__,
            function.__name__,
            tuple(
                new.get(("default", i), old) for i, old in enumerate(function.__defaults__ or ())
            ),
            tuple(
                types.CellType(new["cell", i]) if ("cell", i) in new else cell
                for i, cell in enumerate(cells)
            ),
        )
        copy.__kwdefaults__ = function.__kwdefaults__
        return copy

    return [found[place] for place in places], rebuild


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # a name that is not assigned yet
        return None
