"""How much work goes in one block."""

import jax

# A CPU block's few working arrays stay in a core's L2 cache; a GPU needs enough to fill it.
_NUMBERS = {"cpu": 2**15, "other": 2**23}
_LEAST_ROWS = 64


def block_rows(width: int) -> int:
    """The rows in one block on the present back end, where a row holds `width` numbers."""
    numbers = _NUMBERS.get(jax.default_backend(), _NUMBERS["other"])
    return max(numbers // max(width, 2), _LEAST_ROWS)


def ceil_divide(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)
