"""Takes the chains, spurs and parallel edges out of a graph, on the host and exactly.

Edges in series live as long as the shorter-lived one, and edges in parallel as long as the longer.
So such parts become gates, whose cost does not grow with the graph's diameter as a search's does.
"""

import functools
from typing import NamedTuple

from jaxrisk.systems.circuit import Gate
from jaxrisk.systems.graph import Graph


class Reduced(NamedTuple):
    """The terminals stay connected while those of `core` do, and all of `bottlenecks` live.

    Lives are numbered as the nodes of a circuit: the original edges, and then the gates.
    """

    gates: tuple[Gate, ...]
    bottlenecks: tuple[int, ...]
    core: Graph | None  # None if nothing is left to search
    core_lives: tuple[int, ...]  # of each of its edges


@functools.lru_cache(maxsize=32)
def reduced(graph: Graph) -> Reduced:
    """For a graph whose terminals can connect."""
    work = _Work(graph)
    waiting = list(work.links)
    while waiting:
        # Neighbours wait for the next pass, so a chain halves in each, and its gates stay shallow.
        touched: dict[int, None] = {}
        for node in waiting:
            if node not in touched and work.can_remove(node):
                touched |= dict.fromkeys(work.remove(node))
        waiting = list(touched)
    return work.result()


class _Work:
    def __init__(self, graph: Graph) -> None:
        self.size, self.terminals = len(graph.ends), dict.fromkeys(graph.terminals.tolist())
        self.gates: list[Gate] = []
        self.bottlenecks: list[int] = []
        # The lives in parallel between two nodes, in one list that both ends share.
        self.links: dict[int, dict[int, list[int]]] = {node: {} for node in graph.hops}
        for edge, (first, second) in enumerate(graph.ends.tolist()):
            if first != second and first in self.links:
                self._link(first, second, edge)

    def can_remove(self, node: int) -> bool:
        neighbours = self.links[node]
        if len(self.terminals) == 1 or len(neighbours) > 2:
            return False
        between = len(neighbours) == 2 and node in self.terminals
        return not between or all(other in self.terminals for other in neighbours)

    def remove(self, node: int) -> list[int]:
        """Remove a node with one neighbour or two, and return them."""
        neighbours = self.links.pop(node)
        lives = [self._longest(self.links[other].pop(node)) for other in neighbours]
        if len(neighbours) == 2:
            first, second = neighbours
            self._link(first, second, self._gate(1, lives))
        if node in self.terminals:
            # It stays connected while it reaches a neighbour that does.
            self.bottlenecks.append(self._longest(lives))
            del self.terminals[node]
            self.terminals |= dict.fromkeys(neighbours)
        return list(neighbours)

    def result(self) -> Reduced:
        if len(self.terminals) == 1:
            core, lives = None, []
        else:
            numbers = {node: number for number, node in enumerate(self.links)}
            pairs = [(a, b) for a, neighbours in self.links.items() for b in neighbours if a < b]
            ends = [(numbers[a], numbers[b]) for a, b in pairs]
            core = Graph(len(numbers), ends, [numbers[node] for node in self.terminals])
            lives = [self._longest(self.links[a][b]) for a, b in pairs]
        return Reduced(tuple(self.gates), tuple(self.bottlenecks), core, tuple(lives))

    def _link(self, first: int, second: int, life: int) -> None:
        parallel = self.links[second][first] = self.links[first].setdefault(second, [])
        parallel.append(life)

    def _longest(self, lives: list[int]) -> int:
        return lives[0] if len(lives) == 1 else self._gate(len(lives), lives)

    def _gate(self, k: int, lives: list[int]) -> int:
        self.gates.append((k, tuple(lives)))
        return self.size + len(self.gates) - 1
