"""Systems of components that work or fail: structures, laws of failure, and the two models.

Components are numbered from 0, and every law is stated in probabilities of failure.
"""

from jaxrisk.systems.components import Independent
from jaxrisk.systems.counting import Consecutive, KOutOfN
from jaxrisk.systems.environment import CommonEnvironment, ScaledEnvironment
from jaxrisk.systems.exchangeable import Cascade, Exchangeable
from jaxrisk.systems.logic import CutSets, FaultTree, PathSets
from jaxrisk.systems.network import Network
from jaxrisk.systems.system import Performance, System

__all__ = [
    "Cascade",
    "CommonEnvironment",
    "Consecutive",
    "CutSets",
    "Exchangeable",
    "FaultTree",
    "Independent",
    "KOutOfN",
    "Network",
    "PathSets",
    "Performance",
    "ScaledEnvironment",
    "System",
]
