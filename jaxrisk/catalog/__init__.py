"""Ready-made models with known answers."""

from jaxrisk.catalog.blackout import station_blackout
from jaxrisk.catalog.limit_states import box, four_branches, hyperplane, paraboloid
from jaxrisk.catalog.networks import bridge, dodecahedron, grid
from jaxrisk.catalog.queues import tandem_queue
from jaxrisk.catalog.responses import zeeb_burns

__all__ = [
    "box",
    "bridge",
    "dodecahedron",
    "four_branches",
    "grid",
    "hyperplane",
    "paraboloid",
    "station_blackout",
    "tandem_queue",
    "zeeb_burns",
]
