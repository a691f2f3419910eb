"""Freezes a function of a model, and looks for slips that JAX lets pass or reports obscurely."""

import weakref
from collections.abc import Callable
from typing import Any

import jax

from jaxrisk.models.function import Function, freeze
from jaxrisk.models.indexing import Argument, Stray, stray_reads
from jaxrisk.numerics import checks

_STEADY: weakref.WeakSet = weakref.WeakSet()  # code that has been seen to draw no random number


def screened(name: str, function: Callable, advice: str = "", **examples: Any) -> Function:
    """`freeze`, for the argument `name` of a model. `examples` are named as the manual does."""
    try:
        frozen = freeze(function, *examples.values())
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} cannot be traced by JAX ({type(error).__name__}): write it with jax.numpy, "
            f"jnp.where, & and | in place of NumPy, math, `if`, `and` and `or`{advice}"
        ) from error
    except Exception as error:
        given = ", ".join(f"{label} = {_outline(value)}" for label, value in examples.items())
        error.add_note(f"jaxrisk called {name}({', '.join(examples)}) with {given}")
        raise
    if frozen is not function:
        _refuse_own_randomness(name, frozen, lambda: freeze(function, *examples.values()))
        _report_stray_reads(name, frozen, "u" in examples)
    return frozen


def _refuse_own_randomness(name: str, frozen: Function, again: Callable[[], Function]) -> None:
    if frozen.program.origin in _STEADY:
        return
    # A first call may differ from the rest because it fills a cache.
    if frozen.fixed_values() != again().fixed_values() != again().fixed_values():
        raise ValueError(
            f"{name} uses other numbers at each call, as with np.random, but it is traced only "
            "once, so all runs would share one draw: make each random quantity an input of the "
            "model, or in a Process take it from u"
        )
    _STEADY.add(frozen.program.origin)


def _report_stray_reads(name: str, frozen: Function, last_is_u: bool) -> None:
    jaxpr = frozen.program.jaxpr
    arguments = [Argument(position) for position in range(len(jaxpr.invars))]
    strays = list(stray_reads(jaxpr, frozen.constants, arguments))
    for stray in strays:
        if last_is_u and stray.argument == arguments[-1]:
            raise ValueError(
                f"{name} reads u[{stray.place}], but u has only draws={stray.length} uniforms, "
                "counted from 0: raise `draws` in the Process"
            )
    if strays:
        # Not an error, since a sound function may mask what it read there.
        checks.warn(_complaint(name, strays[0]))


def _complaint(name: str, stray: Stray) -> str:
    return (
        f"{name} reads index {stray.place} of an axis of length {stray.length}. JAX takes the "
        "nearest entry in its place, so the result may be wrong: indices count from 0. If that is "
        'meant, write x.at[index].get(mode="clip")'
    )


def _outline(example: Any) -> Any:
    return jax.tree.map(lambda leaf: f"{leaf.dtype} of shape {leaf.shape}", example)
