"""Stand in for `SumOfSquares.util`."""

from SumOfSquares.util import *
