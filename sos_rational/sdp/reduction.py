"""Handle linear equations on one measure's moments, which the solver never sees."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sos_rational.sdp.program import Array


@dataclass(frozen=True, eq=False)
class Reduction:
    """Solve H y = 0 in floats, as y = `normal_form` @ y[`standard`].

    H (`equations`) has one row for each moment that is not standard. Its entries are the problem's
    own coefficients, so it can be trusted where the normal form cannot.
    """

    equations: sparse.csr_array
    standard: Array
    normal_form: sparse.csr_array

    @cached_property
    def _eliminated(self) -> Array:
        return np.setdiff1d(np.arange(self.equations.shape[1]), self.standard)

    def multipliers(self, residuals: Array) -> Array:
        """Return an l for each column r, such that r - H'l is left on the standard moments."""
        square, wanted = self.equations[:, self._eliminated].T, residuals[self._eliminated]
        try:
            factors = splu(sparse.csc_array(square))
        except RuntimeError:
            # Singular. Any multipliers are valid, since their residual is charged.
            return np.zeros_like(wanted)
        found = factors.solve(wanted)
        return found + factors.solve(wanted - square @ found)
