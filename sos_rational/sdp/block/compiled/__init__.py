"""The block solver's linear algebra in numba. `plain` has the same classes."""

from sos_rational.sdp.block.compiled.cones import Cones
from sos_rational.sdp.block.compiled.links import Links
from sos_rational.sdp.block.compiled.measures import Measures
from sos_rational.sdp.block.compiled.system import System

__all__ = ["Cones", "Links", "Measures", "System"]
