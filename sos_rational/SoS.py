"""Stand in for `SumOfSquares.SoS`, with this package's versions of its names."""

from SumOfSquares.SoS import *

from sos_rational.plugin.constraint import SOSConstraint
from sos_rational.plugin.problem import SOSProblem
from sos_rational.plugin.programs import poly_cert_prob, poly_opt_prob
from sos_rational.plugin.symmetry import poly_variable
