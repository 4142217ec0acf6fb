"""Starting points from a relaxation's moments, in its working coordinates."""

from collections.abc import Iterator
from functools import cache, cached_property
from itertools import combinations_with_replacement

import numpy as np

from sos_rational.relaxation.bound import Bound
from sos_rational.relaxation.layout import Layout
from sos_rational.sdp.program import Array
from sos_rational.structure.monomials import Weights, degrees, monomials
from sos_rational.structure.symmetry import echelon

RANK_THRESHOLD = 1e-5
MAX_ATOMS = 32
MAX_OWN_MEANS = 200
MAX_ATOM_BASIS = 300
SIGN_BIT = -1


class Moments:
    """Each clique is read from its least symmetric measure, which knows the most."""

    def __init__(self, bound: Bound) -> None:
        self._plan, self._y = bound.plan, np.nan_to_num(bound.solution.moments, posinf=0, neginf=0)
        self._size = self._plan.scaled.problem.size
        self._rows = cache(self._find_rows)
        chosen: dict[tuple[int, ...], int] = {}
        for index, measure in enumerate(measures := self._plan.measures):
            if len(measure.flips) < len(measures[chosen.setdefault(measure.clique, index)].flips):
                chosen[measure.clique] = index
        self._chosen = {clique: index for clique, index in chosen.items() if clique}

    def _weights(self, clique: tuple[int, ...]) -> Weights:
        return tuple([self._plan.scaled.weights[variable] for variable in clique])

    @staticmethod
    def _find_rows(layout: Layout, weights: Weights, kind: str) -> tuple[Array, Array]:
        """Monomials of a kind, led by 1, and the rows that give their moments."""
        n, unit = len(weights), np.eye(len(weights), dtype=int)
        if kind == "odd":
            rows = monomials(weights, layout.readable_degree)
            rows = rows[(rows <= 2 - np.array(weights)).all(axis=1)]
        elif kind == "pure":
            rows = np.vstack([np.zeros((1, n), int), unit, 2 * unit])
        else:
            pairs = np.array(list(combinations_with_replacement(range(n), 2)))
            rows = np.vstack([np.zeros((1, n), int), unit, unit[pairs[:, 0]] + unit[pairs[:, 1]]])
        return rows, layout.moments(rows)

    def _apply(self, index: int, rows: Array) -> Array:
        """Normalized by the first row, which is the measure's mass."""
        starts = self._plan.program.moment_starts
        values = rows @ self._y[starts[index] : starts[index + 1]]
        return values[1:] / values[0] if values[0] > 0 else np.zeros(len(values) - 1)

    def _read(self, index: int, kind: str) -> tuple[Array, Array]:
        measure = self._plan.measures[index]
        exponents, rows = self._rows(measure.layout, self._weights(measure.clique), kind)
        return exponents[1:], self._apply(index, rows)

    @cached_property
    def _first_and_second(self) -> Array:
        table = np.zeros((2, self._size))
        for clique, index in self._chosen.items():
            table[:, clique] = self._read(index, "pure")[1].reshape(2, -1)
        return table

    def mean(self) -> Array:
        return self._first_and_second[0]

    def own_means(self) -> list[Array]:
        """With one clique, each measure's mean, which leans to where its denominator is small."""
        measures = self._plan.measures[:MAX_OWN_MEANS] if len(self._chosen) == 1 else []
        points = np.zeros((len(measures), self._size))
        for index, measure in enumerate(measures):
            points[index, list(measure.clique)] = self._read(index, "pure")[1][
                : len(measure.clique)
            ]
        return list(points)

    def signed_magnitudes(self) -> Array:
        """Symmetry makes first moments zero. Second moments give sizes, and odd ones signs.

        The moment of a product of variables fixes the product of their signs. The clearest such
        equations are taken first, over all cliques at once, and solved over GF(2).
        """
        mean, squares = self._first_and_second
        plain, sizes = np.array(self._plan.scaled.weights) == 1, np.sqrt(np.maximum(squares, 0))
        evidence: dict[frozenset[int], float] = {}
        for index, measure in enumerate(self._plan.measures if plain.any() else ()):
            if not measure.clique:
                continue
            exponents, values = self._read(index, "odd")
            clique = np.array(measure.clique)
            clarity = np.abs(values) / (np.prod(sizes[clique] ** exponents, axis=1) + 1e-4)
            for row in np.argsort(-clarity)[: 4 * len(clique)]:
                if clarity[row] > 1e-3:
                    equation = clique[exponents[row] > 0].tolist() + [SIGN_BIT] * bool(
                        values[row] < 0
                    )
                    evidence[frozenset(equation)] = max(
                        clarity[row], evidence.get(frozenset(equation), 0)
                    )
        negative = {SIGN_BIT}
        for pivot, row in sorted(echelon(sorted(evidence, key=lambda e: -evidence[e])).items()):
            if pivot != SIGN_BIT and len(row & negative) % 2:
                negative.add(pivot)
        sizes[sorted(negative - {SIGN_BIT})] *= -1
        return np.where(plain, sizes, mean)

    def samples(self, count: int, generator: np.random.Generator) -> Array:
        """Gaussians with the first and second moments, each clique given the earlier ones."""
        points, done = np.zeros((count, self._size)), np.zeros(self._size, bool)
        for clique, index in self._chosen.items():
            n, variables = len(clique), np.array(clique)
            mean, pairs = np.split(self._read(index, "pairs")[1], [n])
            second = np.zeros((n, n))
            second[np.triu_indices(n)] = second.T[np.triu_indices(n)] = pairs
            values, vectors = np.linalg.eigh(second - np.outer(mean, mean))
            root = vectors * np.sqrt(np.maximum(values, 0))
            own = mean + generator.standard_normal((count, n)) @ root.T
            if (old := done[variables]).any():
                gain = root @ np.linalg.pinv(root[old], 1e-4)
                own += (points[:, variables[old]] - own[:, old]) @ gain.T
            points[:, variables[~old]], done[variables] = own[:, ~old], True
        return points

    def atoms(self) -> Iterator[Array]:
        """The atoms of each clique, joined by nearness on the variables that cliques share."""
        found = [
            (np.array(clique), self._own_atoms(clique, i)) for clique, i in self._chosen.items()
        ]
        for choice in range(max((len(atoms) for _, atoms in found), default=0)):
            point, done = np.zeros(self._size), np.zeros(self._size, bool)
            for variables, atoms in found:
                old, rolled = done[variables], np.roll(atoms, -choice, axis=0)
                distance = np.abs(rolled[:, old] - point[variables[old]]).sum(axis=1)
                nearest = rolled[np.argmax(distance <= distance.min() + 1e-2)]
                point[variables[~old]], done[variables] = nearest[~old], True
            yield point

    def _own_atoms(self, clique: tuple[int, ...], index: int) -> Array:
        """Under flat extension, multiplication by each variable acts on the range of the moment
        matrix, and the atoms are the joint eigenvalues (Henrion and Lasserre 2005)."""
        layout, weights = self._plan.measures[index].layout, self._weights(clique)
        basis = monomials(weights, layout.readable_degree // 2 - 1)
        if len(basis) > MAX_ATOM_BASIS:
            basis = basis[degrees(basis, weights) < degrees(basis, weights)[MAX_ATOM_BASIS]]
        n, products = len(basis), (basis[:, None] + basis).reshape(-1, len(clique))
        shifts = np.vstack([np.zeros((1, len(clique)), int), np.eye(len(clique), dtype=int)])
        rows = layout.moments(np.vstack([shifts[:1], *(products + shift for shift in shifts)]))
        matrices = self._apply(index, rows).reshape(-1, n, n)
        values, vectors = np.linalg.eigh(matrices[0])
        if not values[-1] > 0:
            return np.zeros((1, len(clique)))
        kept = np.flatnonzero(values > RANK_THRESHOLD * values[-1])[-MAX_ATOMS:]
        whiten = vectors[:, kept] / np.sqrt(values[kept])
        operators = whiten.T @ matrices[1:] @ whiten
        mixture = np.random.default_rng(0).standard_normal(len(clique))
        joint = np.linalg.eigh(np.tensordot(mixture, operators, 1))[1]
        return np.einsum("ia,vij,ja->av", joint, operators, joint)
