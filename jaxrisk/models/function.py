"""A user's function as a pytree: traced once, with the numbers that it captured as leaves.

Left as it is, a function is opaque to `jit`. A new closure would compile again, like scenarios
could not be stacked, and a function whose captured values had changed would silently return the
result of the old ones.
"""

import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.models.closure import Rebuild, split_captured, split_leaves
from jaxrisk.models.indexing import inner_programs
from jaxrisk.numerics.arrays import as_real, float_type, is_traced


class _Program:
    """A traced function. Programs are equal when their code and their operations are."""

    def __init__(self, rebuild: Rebuild, count: int, examples: Any, origin: Any) -> None:
        self.rebuild, self.count, self.origin = rebuild, count, origin
        self.precision = float_type()
        self.examples = jax.tree.map(_describe, examples)
        traced, self.output = jax.make_jaxpr(
            lambda numbers, arguments: rebuild(numbers)(*arguments), return_shape=True
        )([1.0] * count, self.examples)
        self.jaxpr, self.constants = traced.jaxpr, list(traced.consts)
        text = f"{self.jaxpr}{jax.tree.structure((examples, self.output))}"
        values = b"".join(map(_bytes_of, _inner_constants(self.jaxpr)))
        self.digest = hashlib.sha256(text.encode() + values).hexdigest()
        # Without the addresses of Python objects, it is the same in another process.
        portable = re.sub(r"0x[0-9a-f]+", "", text)
        self.portable_digest = hashlib.sha256(portable.encode() + values).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and (self.origin, self.digest) == (
            other.origin,
            other.digest,
        )

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"<function {self.digest[:16]}>"

    def cancels(self) -> bool:
        """Whether it adds captured numbers to each other, which Python would do in float64."""
        fixed = set(map(id, self.jaxpr.invars[: self.count]))
        for step in self.jaxpr.eqns:
            variables = [id(variable) for variable in step.invars if not hasattr(variable, "val")]
            if variables and fixed.issuperset(variables):
                if step.primitive.name in ("add", "sub"):
                    return True
                fixed.update(map(id, step.outvars))
        return False


class Function(eqx.Module):
    """A frozen function. Call it with arguments shaped like those that it was frozen with."""

    numbers: tuple[Any, ...]
    constants: tuple[Any, ...]
    program: _Program = eqx.field(static=True)

    @property
    def output(self) -> Any:
        """The shapes and types of what it returns."""
        return self.program.output

    def fixed_values(self) -> list[bytes]:
        """The numbers that the trace baked in."""
        values = *self.constants, *_inner_constants(self.program.jaxpr)
        return [_bytes_of(value) for value in values if not is_traced(value)]

    def __call__(self, *arguments: Any) -> Any:
        program = self.program
        if program.precision != float_type():
            program = _Program(program.rebuild, program.count, program.examples, program.origin)
        values = [*self.constants, *self.numbers, *jax.tree.leaves(arguments)]
        variables = *program.jaxpr.constvars, *program.jaxpr.invars
        wanted: list[Any] = [variable.aval for variable in variables]
        if [np.shape(value) for value in values] != [aval.shape for aval in wanted]:
            raise ValueError(
                "a model's function was called with other shapes than it was built for; if "
                "jax_enable_x64 has changed since, build the model again"
            )
        values = [jnp.asarray(v, aval.dtype) for v, aval in zip(values, wanted, strict=True)]
        split = len(self.constants)
        results = jax.core.eval_jaxpr(program.jaxpr, values[:split], *values[split:])
        return jax.tree.unflatten(jax.tree.structure(program.output), map(jnp.asarray, results))


def freeze(function: Callable, *examples: Any) -> Function:
    """Trace `function` on arguments shaped like `examples` (arrays or `ShapeDtypeStruct`s)."""
    if isinstance(function, Function):
        return function
    inner = getattr(function, "func", function)
    origin = getattr(inner, "__code__", type(inner))
    try:
        numbers, rebuild = split_captured(function)
        program = _Program(rebuild, len(numbers), examples, origin)
        if program.precision == np.float32 and program.cancels():
            numbers, rebuild = split_leaves(function)
            program = _Program(rebuild, len(numbers), examples, origin)
    except Exception:
        # It may need a captured number as a number: in an `if`, or in `math.exp`. If it is at
        # fault instead, it raises again below, free of our substitutions.
        program = None
    if program is None:
        numbers, program = [], _Program(lambda _: function, 0, examples, origin)
    constants, program.constants = tuple(map(_snapshot, program.constants)), []
    return Function(tuple(as_real("a captured number", x) for x in numbers), constants, program)


def _describe(example: Any) -> jax.ShapeDtypeStruct:
    dtype = example.dtype if hasattr(example, "dtype") else np.result_type(example)
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return jax.ShapeDtypeStruct(np.shape(example), dtype)
    dtype = float_type() if dtype == np.float32 else jax.dtypes.canonicalize_dtype(dtype)
    return jax.ShapeDtypeStruct(np.shape(example), dtype)


def _is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _snapshot(constant: Any) -> Any:
    return constant if is_traced(constant) or _is_key(constant) else np.array(constant)


def _bytes_of(constant: Any) -> bytes:
    return np.asarray(jax.random.key_data(constant) if _is_key(constant) else constant).tobytes()


def _inner_constants(jaxpr: Any) -> Iterator[Any]:
    """The values that a jaxpr's text may leave out: literals, and nested programs' constants."""
    for step in jaxpr.eqns:
        yield from (variable.val for variable in step.invars if hasattr(variable, "val"))
        for inner in inner_programs(step):
            yield from getattr(inner, "consts", ())
            yield from _inner_constants(inner)
