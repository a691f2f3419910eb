"""The outcome of choosing among designs."""

from collections.abc import Hashable
from typing import Any

import equinox as eqx

from jaxrisk.results import report
from jaxrisk.results.estimate import Estimate
from jaxrisk.results.status import Status


class Selection(eqx.Module):
    """The design that seems least likely to fail, and how sure that choice is.

    Attributes:
        best: Its index, or its key if the designs came in a dict.
        estimates: An `Estimate` of each design, in a list or a dict like that of the designs.
            The bounds hold for one design at a time, and make no allowance for the choice.
        probability_correct: The chance that `best` is truly the best, given these estimates and
            taking their errors as t-distributed. It is an approximation, not a bound.
        cost: What was spent, pilots included: steps for a process, otherwise runs.
    """

    best: Hashable = eqx.field(static=True)
    estimates: list[Estimate] | dict[Any, Estimate]
    probability_correct: float
    cost: int

    def _rows(self) -> list[tuple[Hashable, Estimate]]:
        estimates = self.estimates
        return list(estimates.items() if isinstance(estimates, dict) else enumerate(estimates))

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types."""
        estimates = [{"design": name} | found.to_dict() for name, found in self._rows()]
        fields = {name: getattr(self, name) for name in ("best", "probability_correct", "cost")}
        return report.plain(fields | {"estimates": estimates})

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(len("design"), *(len(str(name)) for name, _ in rows))
        lines = [
            f"Best design: {self.best}, with probability {self.probability_correct:.3f}, "
            f"at a cost of {self.cost:,}",
            f"  {'design':<{width}} {'value':>11} {'std error':>10} {'upper':>11} {'cost':>7}",
        ]
        for name, found in rows:
            lines.append(
                f"{'*' if name == self.best else ' '} {name!s:<{width}} {found.value:>11.4g} "
                f"{found.std_error:>10.2g} {found.upper:>11.4g} "
                f"{found.cost / max(self.cost, 1):>7.1%}"
                + ("" if found.status == Status.OK else f"  {found.status.name}")
            )
        if any(found.status != Status.OK for _, found in rows):
            lines.append("Print an estimate for what its status means; a larger budget may help.")
        return "\n".join(lines)
