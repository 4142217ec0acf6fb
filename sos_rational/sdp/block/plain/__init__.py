"""The block solver's linear algebra in numpy, which need not wait for numba."""

from sos_rational.sdp.block.plain.cones import Cones
from sos_rational.sdp.block.plain.links import Links
from sos_rational.sdp.block.plain.measures import Measures
from sos_rational.sdp.block.system import System

__all__ = ["Cones", "Links", "Measures", "System"]
