"""This module stands in for `SumOfSquares.util`."""

from SumOfSquares.util import *
