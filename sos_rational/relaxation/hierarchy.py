"""One builder for all the paper's hierarchies. They differ only in cliques, links and symmetries.

Links are chosen first. Each measure then gets every sign flip that keeps its own data and its
links, since averaging its SOS identity over those flips changes nothing else.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from sos_rational import clock
from sos_rational.model.bounds import bounded_by
from sos_rational.model.polynomial import ONE, ZERO, Polynomial, add, remember
from sos_rational.model.scaling import Scaled
from sos_rational.relaxation import links
from sos_rational.relaxation.layout import MonomialLayout, Shape, check_size
from sos_rational.relaxation.phase import PhaseLayout
from sos_rational.relaxation.plan import Measure, Plan, localize
from sos_rational.sdp.program import Array, offsets
from sos_rational.structure import monomials, symmetry
from sos_rational.structure.cliques import Clique, Holders, find_cliques

Flips = tuple[tuple[int, ...], ...]
MAX_PIVOT_CANDIDATES = 12
# The share of a floor that becomes a constraint. The rest is the exact checker's room for error.
GUARD = 1 - 2e-6


@dataclass(frozen=True)
class Structure:
    """Which hierarchy. `cliques` is None to find them. `phase` is for complex Rayleigh sums."""

    method: str = "ratios"
    symmetry: str = "auto"
    pivot: int | None = None
    cliques: tuple[Clique, ...] | None = None
    phase: bool = False


class _Seat(NamedTuple):
    """A measure before its links and symmetries are known."""

    clique: Clique
    ratio: int | None
    numerator: Polynomial
    denominator: Polynomial
    shape: Shape
    guarded: bool = False

    @property
    def link_degree(self) -> int:
        return 2 * self.shape.order - _degree(self.denominator, self.shape.squares)


def plan(scaled: Scaled, order: int, structure: Structure) -> Plan:
    if structure.phase:
        return _phase_plan(scaled, order)
    cliques = _cliques(scaled, structure)
    for weights in {tuple([scaled.weights[v] for v in clique]) for clique in cliques}:
        check_size(weights, order)
    seats, homes = _seats(scaled, cliques, order)
    pivot = structure.pivot
    if pivot is None and structure.symmetry == "per-ratio":
        pivot = _choose_pivot(seats)
    offered = _offered_links(scaled, seats, pivot, structure.symmetry)
    previous = links.previous_carriers([seat.clique for seat in seats], offered)
    _drop_dependent(seats, offered, previous)
    used, ties = links.tie(offered, previous)

    layout_of = cache(MonomialLayout)
    measures = []
    for seat, own in zip(seats, used, strict=True):
        clock.check()
        flips = () if structure.symmetry == "none" else _flips(seat, own)
        layout = layout_of(seat.shape._replace(flips=flips))
        equalities = seat.shape.equalities
        measures.append(
            Measure(seat.clique, seat.ratio, seat.denominator, equalities, flips, layout, own)
        )
    guarded = frozenset(seat.ratio for seat in seats if seat.guarded and seat.ratio is not None)
    return Plan(scaled, order, cliques, measures, ties, homes, pivot, guarded)


def _cliques(scaled: Scaled, structure: Structure) -> list[Clique]:
    problem = scaled.problem
    given = structure.cliques or ()
    if len(given) == 1:
        given = (tuple(range(problem.size)),)
    # The problem's own edges lie within the given cliques, except for the epigraph's new variables.
    moving = [tuple(v for v in clique if scaled.axes[v].scale) for clique in given]
    return find_cliques(moving + problem.edges()) or [()]


def _seats(
    scaled: Scaled, cliques: list[Clique], order: int
) -> tuple[list[_Seat], dict[Clique, int]]:
    """One for each ratio and for each clique's polynomial part, in the order of the cliques."""
    problem, holders = scaled.problem, Holders(cliques)
    shapes, exposed = _shapes(scaled, cliques, holders, order)
    ratios: dict[int, list[int]] = defaultdict(list)
    pieces: dict[int, list[Polynomial]] = defaultdict(list)
    for index, (p, q, _) in enumerate(problem.ratios):
        ratios[holders(p.variables + q.variables)[0]].append(index)
    for piece in problem.pieces:
        pieces[holders(piece.variables)[0]].append(piece)

    seats: list[_Seat] = []
    homes: dict[Clique, int] = {}
    for number, (clique, shape) in enumerate(zip(cliques, shapes, strict=True)):
        own = []
        for index in ratios[number]:
            p, q, floor = problem.ratios[index]
            p, q, held = localize(p, clique), localize(q, clique), shape
            # The sign of q may rest on constraints that this clique does not see.
            if index in scaled.source.conditional and not exposed.isdisjoint(clique):
                guard = add([q, Polynomial.constant(-GUARD * floor)])
                held = shape._replace(inequalities=(*shape.inequalities, guard))
            own.append(_Seat(clique, index, p, q, held, held is not shape))
        if pieces[number] or not own:
            # It carries the most links, so it goes first and the others tie to it.
            homes |= {piece.variables: len(seats) for piece in pieces[number]}
            seats.append(
                _Seat(clique, None, localize(add(pieces[number] or [ZERO]), clique), ONE, shape)
            )
        seats += own
    return seats, homes


def _shapes(
    scaled: Scaled, cliques: list[Clique], holders: Holders, order: int
) -> tuple[list[Shape], set[int]]:
    """Each clique with all constraints that it holds, and the variables that miss one in some."""
    held: list[tuple[list[Polynomial], list[Polynomial]]] = [([], []) for _ in cliques]
    exposed: set[int] = set()
    for kind, group in enumerate((scaled.problem.inequalities, scaled.problem.equalities)):
        for g in group:
            numbers = holders(g.variables)
            for number in numbers:
                held[number][kind].append(localize(g, cliques[number]))
            if len(g.variables) > 1:
                exposed.update(v for v in g.variables if holders.count(v) > len(numbers))

    shapes = []
    for clique, (inequalities, equalities) in zip(cliques, held, strict=True):
        squares = tuple([scaled.axes[variable].floats[2:] for variable in clique])
        shape = Shape(squares, tuple(inequalities), tuple(equalities), order)
        implied = [
            localize(scaled.box_constraint(clique[place]), clique)
            for place in _uncovered(shape)
            if not (clique[place] in scaled.box.unstated or scaled.box.is_open(clique[place]))
        ]
        shapes.append(shape._replace(inequalities=(*inequalities, *implied)) if implied else shape)
    return shapes, exposed


@remember
def _uncovered(shape: Shape) -> list[int]:
    """The variables that the clique's own constraints of even degree leave unbounded."""
    signs = [
        Polynomial.univariate(v, square) for v, square in enumerate(shape.squares) if square[1]
    ]
    groups = [*shape.inequalities, *signs], shape.equalities
    covered = bounded_by(
        *([g for g in group if _degree(g, shape.squares) % 2 == 0] for group in groups)
    )
    return [variable for variable in range(len(shape.squares)) if variable not in covered]


@remember
def _degree(polynomial: Polynomial, squares: tuple[tuple[float, float], ...]) -> int:
    return monomials.degree_of(polynomial, Shape(squares, (), (), 0).weights)


def _offered_links(scaled: Scaled, seats: list[_Seat], pivot: int | None, mode: str) -> list[Array]:
    """The monomials that each measure could carry. With a pivot, only those that it carries too."""
    limit = min(
        (seat.link_degree for seat in seats if seat.ratio == pivot is not None), default=np.inf
    )
    reaches = [int(min(seat.link_degree, limit)) for seat in seats]
    labels = common_labels(scaled) if mode == "auto" and any(reaches) else None
    offered = []
    for seat, reach in zip(seats, reaches, strict=True):
        flips: Flips = ()
        if labels is not None:
            flips = tuple(symmetry.generators([labels[variable] for variable in seat.clique]))
        elif mode == "per-ratio" and seat.ratio != pivot:
            flips = _flips(seat)
        offered.append(links.candidates(seat.shape.weights, reach, flips))
    return offered


def common_labels(scaled: Scaled) -> list[symmetry.Parity]:
    """Of the group that keeps the whole problem."""
    squared = [frozenset([v]) for v, weight in enumerate(scaled.weights) if weight == 2]
    rows = [*squared, *symmetry.parities(scaled.problem.polynomials())]
    return symmetry.labels(rows, scaled.problem.size)


def _drop_dependent(seats: list[_Seat], offered: list[Array], previous: Array) -> None:
    known: dict[tuple[object, ...], Array] = {}
    for seat, own, start in zip(seats, offered, offsets(map(len, offered)), strict=False):
        if not seat.shape.equalities:
            continue
        incoming = np.flatnonzero(previous[start : start + len(own)] >= 0)
        if len(incoming):
            key = seat.shape.equalities, seat.shape.weights, own[incoming].tobytes()
            if key not in known:
                known[key] = links.independent(own[incoming], *key[:2])
            previous[start + incoming[~known[key]]] = -1


def _flips(seat: _Seat, carried: Array | None = None) -> Flips:
    spelled = b"" if carried is None else (carried % 2).astype(np.uint8).tobytes()
    own = frozenset(symmetry.parities([seat.numerator, seat.denominator]))
    return _group(own, seat.shape, spelled)


@remember
def _group(own: frozenset[symmetry.Parity], shape: Shape, link_parities: bytes) -> Flips:
    size = len(shape.squares)
    rows = [frozenset([v]) for v, weight in enumerate(shape.weights) if weight == 2]
    rows += sorted(own, key=sorted)
    rows += symmetry.parities([*shape.inequalities, *shape.equalities])
    if link_parities:
        rows += symmetry.parities_of(np.frombuffer(link_parities, np.uint8).reshape(-1, size))
    return tuple(symmetry.generators(symmetry.labels(rows, size)))


def _choose_pivot(seats: Sequence[_Seat]) -> int | None:
    """The one likely to give the best bound, among those that cost at most twice the cheapest.

    A denominator of low degree allows more links. And the pivot is the ratio whose own symmetry
    is given up, so the most symmetric one leaves the others the most links.
    """
    kinds = {(s.link_degree, _flips(s)): s for s in reversed(seats) if s.ratio is not None}
    ranked = sorted(kinds.values(), key=lambda s: (-s.link_degree, -len(_flips(s)), s.ratio))
    ranked = ranked[: MAX_PIVOT_CANDIDATES - 1] + ranked[MAX_PIVOT_CANDIDATES - 1 :][-1:]

    def cost(pivot: _Seat) -> float:
        weights, others = pivot.shape.weights, [seat for seat in seats if seat is not pivot]
        reaches = {(min(s.link_degree, pivot.link_degree), _flips(s)) for s in others}
        carried = [links.candidates(weights, *reach) for reach in {(0, ()), *reaches}]
        groups = [_flips(pivot, np.vstack(carried)), *map(_flips, others)]
        count = monomials.count(weights, 2 * pivot.shape.order)
        return sum((count / 2 ** len(flips)) ** 3 for flips in groups)

    costs = [cost(seat) for seat in ranked]
    affordable = (s for s, c in zip(ranked, costs, strict=True) if c <= 2 * min(costs) + 1e8)
    return next((seat.ratio for seat in affordable), None)


def _phase_plan(scaled: Scaled, order: int) -> Plan:
    problem = scaled.problem
    clique, layout = tuple(range(problem.size)), PhaseLayout(problem.size // 2, order)
    previous = np.arange(len(problem.ratios) * len(layout.links)) - len(layout.links)
    used, ties = links.tie([layout.links] * len(problem.ratios), previous)
    measures = [
        Measure(clique, index, ratio.denominator, problem.equalities, (clique,), layout, own)
        for index, (ratio, own) in enumerate(zip(problem.ratios, used, strict=True))
    ]
    return Plan(scaled, order, [clique], measures, ties, {})
