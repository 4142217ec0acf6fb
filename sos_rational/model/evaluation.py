"""Values and exact first derivatives of many sparse polynomials at once, in floats."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from sos_rational.model.polynomial import Form, Polynomial
from sos_rational.sdp.program import Array


class Terms:
    """All terms of a list of polynomials as one table, with one column a term.

    A column lists the term's variables and their powers, padded with zeroth powers.
    """

    def __init__(self, polynomials: Sequence[Polynomial], size: int) -> None:
        self.count, self._size = len(polynomials), size
        groups: dict[Form, list[int]] = defaultdict(list)
        for index, polynomial in enumerate(polynomials):
            groups[polynomial.form].append(index)
        depth = max([1, *(np.count_nonzero(f.exponents, axis=1).max(initial=0) for f in groups)])
        owners, coefficients = [np.zeros(0, int)], [np.zeros(0)]
        variables, powers = [np.zeros((0, depth), int)], [np.zeros((0, depth), int)]
        for form, members in groups.items():
            padded = np.pad(form.exponents, ((0, 0), (0, depth)))
            places = np.argsort(padded == 0, axis=1, kind="stable")[:, :depth]
            numbers = np.array([polynomials[i].variables + (0,) * depth for i in members])
            owners.append(np.repeat(members, len(padded)))
            coefficients.append(np.tile(form.coefficients, len(members)))
            variables.append(numbers[:, places].reshape(-1, depth))
            powers.append(np.tile(np.take_along_axis(padded, places, 1), (len(members), 1)))
        self._owners, self._coefficients = np.concatenate(owners), np.concatenate(coefficients)
        self._variables, self._powers = np.vstack(variables).T.copy(), np.vstack(powers).T.copy()
        self._degree = int(self._powers.max(initial=0))
        self._places = self._variables * (self._degree + 1) + self._powers

    def _table(self, x: Array) -> Array:
        return np.vander(x if len(x) else np.zeros(1), self._degree + 1, increasing=True).ravel()

    def values(self, x: Array) -> Array:
        terms = self._coefficients * self._table(x)[self._places].prod(axis=0)
        return np.bincount(self._owners, terms, self.count)

    def magnitudes(self, x: Array) -> Array:
        """The sums of the terms' absolute values."""
        terms = self._coefficients * self._table(x)[self._places].prod(axis=0)
        return np.bincount(self._owners, np.abs(terms), self.count)

    def _partials(self, x: Array) -> Array:
        table = self._table(x)
        factors = table[self._places]
        partials = self._coefficients * self._powers * table[self._places - (self._powers > 0)]
        partials[1:] *= np.cumprod(factors[:-1], axis=0)
        partials[:-1] *= np.cumprod(factors[:0:-1], axis=0)[::-1]
        return partials

    def gradient(self, x: Array, weights: Array) -> Array:
        """Of the weighted sum of the polynomials."""
        partials = self._partials(x) * weights[self._owners]
        return np.bincount(self._variables.ravel(), partials.ravel(), self._size)

    def jacobian(self, x: Array) -> sparse.csr_array:
        at = np.tile(self._owners, len(self._powers)), self._variables.ravel()
        return sparse.csr_array((self._partials(x).ravel(), at), (self.count, self._size))

    def dense_jacobian(self, x: Array) -> Array:
        places = (self._owners * self._size + self._variables).ravel()
        total = np.bincount(places, self._partials(x).ravel(), self.count * self._size)
        return total.reshape(self.count, self._size).astype(float)
