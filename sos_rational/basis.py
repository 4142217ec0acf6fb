"""Stand in for `SumOfSquares.basis`, with this package's `poly_variable`."""

from SumOfSquares.basis import *

from sos_rational.plugin.symmetry import poly_variable
