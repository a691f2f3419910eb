"""How a budget is shared."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxrisk.numerics.arrays import is_traced

_ROWS_SHOWN = 20


class Allocation(eqx.Module):
    """The shares of a budget that make a variance least. Pass it to a verb as `allocation`.

    Attributes:
        weights: Each entry's share of the runs. They sum to 1.
        counts: The runs of each entry. Those of `minimize` are real: see `round_counts`.
        variance: The predicted variance at `counts`.
        history: The least variance seen up to each step of the search, the start included.
        converged: Whether the search found that no shift of the budget would help.
        pilot: The runs spent to measure what the search needed.
        levels: For `Splitting`, the importance at the end of each stage; otherwise None.
    """

    weights: Any
    counts: Any
    variance: Any
    history: Any
    converged: Any
    pilot: Any = 0
    levels: Any = None

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.variance):
            return repr(self)
        weights, counts = np.ravel(self.weights), np.ravel(self.counts)
        title = f"Allocation of {counts.sum():,.0f} runs: variance {float(self.variance):.4g}"
        title += f", from {float(self.history[0]):.4g} at the start"
        if self.pilot:
            title += f"; the pilot took {int(self.pilot):,} runs"
        if self.levels is None:
            heading = "entry"
            labels = [",".join(map(str, index)) for index in np.ndindex(np.shape(self.counts))]
        else:
            heading, labels = "level", [f"{level:.6g}" for level in np.asarray(self.levels)]
        lines = [title, f"{heading:>10} {'weight':>10} {'runs':>14}"]
        rows = list(zip(labels, weights, counts, strict=True))
        for label, weight, count in rows[:_ROWS_SHOWN]:
            runs = f"{count:,.1f}".removesuffix(".0")
            lines.append(f"{label:>10} {weight:>10.4g} {runs:>14}")
        if len(rows) > _ROWS_SHOWN:
            lines.append(f"and {len(rows) - _ROWS_SHOWN:,} more")
        if not self.converged:
            lines.append("The search did not converge: raise `steps` or try another optimizer.")
        return "\n".join(lines)
