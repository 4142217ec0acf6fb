"""The names of `SumOfSquares.util`."""

from SumOfSquares.util import *
