"""Values and exact first derivatives of many sparse polynomials at once, in floats."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from sos_rational.model.polynomial import Polynomial, Powers
from sos_rational.sdp.program import Array, for_products


class Terms:
    """A list of polynomials as a matrix of coefficients on their distinct monomials.

    A monomial is a column of its variables and their powers, padded with zeroth powers.
    """

    def __init__(self, polynomials: Sequence[Polynomial], size: int) -> None:
        self.count, self._size = len(polynomials), size
        groups: dict[Powers, list[int]] = defaultdict(list)
        for index, polynomial in enumerate(polynomials):
            groups[polynomial.form.powers].append(index)
        depth = max([1, *(len(term) - term.count(0) for terms in groups for term in terms)])
        owners, coefficients = [np.zeros(0, int)], [np.zeros(0)]
        variables, powers = [np.zeros((0, depth), int)], [np.zeros((0, depth), int)]
        for members in groups.values():
            exponents = polynomials[members[0]].form.exponents
            padded = np.hstack([exponents, np.zeros((len(exponents), depth), int)])
            places = np.argsort(padded == 0, axis=1, kind="stable")[:, :depth]
            numbers = np.array([polynomials[i].variables + (0,) * depth for i in members])
            owners.append(np.repeat(members, len(padded)))
            coefficients += [polynomials[i].form.coefficients for i in members]
            variables.append(numbers[:, places].reshape(-1, depth))
            powers.append(np.tile(np.take_along_axis(padded, places, 1), (len(members), 1)))
        all_powers = np.vstack(powers)
        self._degree = int(all_powers.max(initial=0))
        codes = np.where(all_powers > 0, np.vstack(variables) * (self._degree + 1) + all_powers, 0)
        distinct, columns = _distinct_rows(codes)
        self._places = distinct.T.copy()
        self._variables, self._powers = np.divmod(self._places, self._degree + 1)
        self._lowered = self._places - (self._powers > 0)
        at = np.concatenate(owners), columns
        matrix = sparse.csr_array((np.concatenate(coefficients), at), (self.count, len(distinct)))
        self._matrix, self._transposed = for_products(matrix)

    def _table(self, x: Array) -> Array:
        table = np.ones((len(x) or 1, self._degree + 1))
        table[: len(x), 1:] = x[:, None]
        return table.cumprod(axis=1).ravel()

    def _monomials(self, x: Array) -> Array:
        return self._table(x)[self._places].prod(axis=0)

    def values(self, x: Array) -> Array:
        return self._matrix @ self._monomials(x) if self.count else np.zeros(0)

    def magnitudes(self, x: Array) -> Array:
        """The sums of the terms' absolute values."""
        return abs(self._matrix) @ np.abs(self._monomials(x))

    def _partials(self, x: Array) -> Array:
        table = self._table(x)
        factors, partials = table[self._places], self._powers * table[self._lowered]
        if len(factors) > 1:
            partials[1:] *= factors[:-1].cumprod(axis=0)
            partials[:-1] *= factors[:0:-1].cumprod(axis=0)[::-1]
        return partials

    def gradient(self, x: Array, weights: Array) -> Array:
        """Of the weighted sum of the polynomials."""
        partials = self._partials(x) * (self._transposed @ weights)
        return np.bincount(self._variables.ravel(), partials.ravel(), self._size)

    def jacobian(self, x: Array) -> sparse.csr_array:
        depth, count = self._places.shape
        at = np.tile(np.arange(count), depth), self._variables.ravel()
        slopes = sparse.csr_array((self._partials(x).ravel(), at), (count, self._size))
        return sparse.csr_array(self._matrix) @ slopes

    def dense_jacobian(self, x: Array) -> Array:
        count = self._places.shape[1]
        if not self.count:
            return np.zeros((0, self._size))
        places = (np.arange(count) * self._size + self._variables).ravel()
        slopes = np.bincount(places, self._partials(x).ravel(), count * self._size)
        return self._matrix @ slopes.reshape(count, self._size)


def _distinct_rows(table: Array) -> tuple[Array, Array]:
    """As from np.unique with `return_inverse`, which is slow along an axis."""
    order = np.lexsort(table.T[::-1])
    is_new = np.diff(table[order], axis=0, prepend=-1).any(axis=1)
    inverse = np.empty_like(order)
    inverse[order] = is_new.cumsum() - 1
    return table[order[is_new]], inverse
