"""Every separator and propagator keeps the points of a node, and those can cut off others."""

import math

import numpy as np
import pytest
import sympy as sp
from support import x, y

from sos_rational import variables
from sos_rational.reading.problem import read
from sos_rational.sdp.context import numerical_context
from sos_rational.tree.columns import Frame
from sos_rational.tree.cuts import Solution
from sos_rational.tree.lifting import Lifting
from sos_rational.tree.propagators import Propagation
from sos_rational.tree.relaxation import LinearRelaxation
from sos_rational.tree.separators.integers import RoundedFacts

k = sp.Symbol("k", integer=True)
OBJECTIVES = [
    x * y + (x - y) ** 2 + k**2 * x,
    sp.sqrt(x) * y - x**1.5 + y**-0.67 + k,
    x**3 / y - 1 / (x + k) ** 2 + sp.Abs(x - y),
    sp.Max(x * y, k, x**0.3) - sp.Min(x, y**4),
    sp.exp(1 - k / 2) - sp.log(k + 1) * y + x * k,
]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("objective", OBJECTIVES, ids=str)
@numerical_context()
def test_rows_and_ranges_hold_at_the_points_of_a_box(objective, seed):
    generator = np.random.default_rng(seed)
    lifting = Lifting(read(objective, bounds={k: (0, 6), x: (0.1, 5), y: (0.1, 5)}))
    lifted, ends = lifting.lifted, np.sort(generator.uniform(0.1, 5, (2, 2)), axis=0)
    box = lifted.box.copy()
    box[:, :3] = np.c_[[1, 4], ends]
    assert not Propagation(lifted)(box, math.inf)[1]
    samples = np.c_[generator.integers(1, 5, 50), generator.uniform(*ends, (50, 2))]
    assert_holds(lifting, box, samples, generator)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["ratios", "norm", "convex"])
@numerical_context()
def test_rows_of_reformulations_hold(kind, seed):
    generator, size = np.random.default_rng(seed), 41 if kind == "convex" else 6
    v, side = variables("v", size), (-1) ** seed
    a, root = generator.normal(size=(5, size)), generator.integers(-3, 4, (size + 9, size))
    form = v @ (root.T @ root) @ v + 1
    objective = {
        "ratios": ((a[:2] @ v + 1) / (a[2:4] @ v + 30 * side)).sum(),
        "norm": a[0] @ v / sp.sqrt(form + v[0] / 9),
        "convex": sp.sqrt(form),
    }[kind]
    lifting = Lifting(read(objective, [a[4] @ v <= 0.5], bounds={v: (-2, 2)}))
    box = lifting.lifted.box.copy()
    box[:, :size] = ends = generator.uniform([[-2], [0.1]], [[-0.1], [2]], (2, size))
    assert not Propagation(lifting.lifted)(box, math.inf)[1]
    samples = generator.uniform(*ends, (100, size))
    assert_holds(lifting, box, samples[samples @ a[4] <= 0.5], generator)


CONES = {
    "norm": sp.sqrt((x - 1) ** 2 + 3 * y**2 + k**2 + 2),
    "expanded norm": sp.sqrt(sp.expand((x - y + 1) ** 2 + (y - 2 * k) ** 2)),
    "definite norm": sp.sqrt(x**2 + x * y + 2 * y**2 + y * k + k**2 + x + 4),
    "square over a line": (x**2 + (k - 7) ** 2 + 1) / y,
    "negative factors": (x**2 + k**2) / (-1 - y),
    "geometric mean": sp.sqrt(x * y) + k,
    "mean of two lines": sp.sqrt((x + k) * (x + 2 * y)),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", CONES)
@numerical_context()
def test_tangents_of_cones_hold(kind, seed):
    generator = np.random.default_rng(seed)
    lifting = Lifting(read(CONES[kind], bounds={k: (0, 6), x: (0.1, 5), y: (0.1, 6)}))
    box, ends = lifting.lifted.box.copy(), np.sort(generator.uniform(0.1, 5, (2, 2)), axis=0)
    box[:, :3] = np.c_[[1, 4], ends]
    assert len(lifting.lifted.cones) == 1
    assert not Propagation(lifting.lifted)(box, math.inf)[1]
    samples = np.c_[generator.integers(1, 5, 50), generator.uniform(*ends, (50, 2))]
    assert_holds(lifting, box, samples, generator)


@pytest.mark.parametrize(
    "objective",
    [
        sp.sqrt(x**2 + y**2 - 1),
        sp.sqrt(x**2 + y),
        sp.sqrt(x**2 + 3 * x * y + y**2),
        x**2 / y**0.5 * k,
    ],
    ids=str,
)
@numerical_context()
def test_what_is_not_convex_is_no_cone(objective):
    assert not Lifting(read(objective, bounds=dict.fromkeys((k, x, y), (1, 5)))).lifted.cones


@numerical_context()
def test_sum_of_squares_is_its_gram_matrix():
    generator, v = np.random.default_rng(0), variables("v", 7)
    lifted = Lifting(read(v @ generator.normal(size=(7, 7)) @ v, bounds={v: (-9, 9)})).lifted
    relaxation = LinearRelaxation(lifted, np.zeros(7))
    frame = Frame.of(np.sort(generator.uniform(-9, 9, (2, 7)), axis=0), np.ones(7))
    rows, root = relaxation.part(relaxation.blank(), -1), generator.normal(size=(3, 8))
    [weight], [squares] = relaxation.grams.write(rows, frame, [root.T @ root])
    for t in generator.random((20, 7)):
        row = rows.values @ relaxation.columns.at(t)[relaxation.grams.patterns[0]]
        basis = np.append(0.5, squares.scales * (frame.origin + frame.scale * t - squares.origins))
        assert row == pytest.approx(np.sum((squares.forms @ basis) ** 2))
        assert weight * row == pytest.approx(np.sum((root @ np.append(1, t)) ** 2))


@pytest.mark.parametrize("seed", range(5))
@numerical_context()
def test_rounding_cuts_hold(seed):
    generator, n = np.random.default_rng(seed), variables("n", 3, integer=True)
    a, samples = generator.uniform(-9, 9, (6, 4)).round(1), generator.integers(0, 4, (400, 4)) * 1.0
    samples[:, 3] *= generator.random(400).round(1)
    tops = a.sum(axis=1) + 7.5
    rows = [row[:3] @ n + row[3] * x <= top for row, top in zip(a, tops, strict=True)]
    lifting = Lifting(read(x + n.sum(), rows, bounds={n: (0, 3), x: (0, 3)}))
    box = lifting.lifted.box.copy()
    assert not Propagation(lifting.lifted)(box, math.inf)[1]
    assert_holds(lifting, box, samples[(samples @ a.T <= tops).all(axis=1)], generator, idle=())


def assert_holds(lifting, box, samples, generator, idle=RoundedFacts):
    """A separator of the kind `idle` may have found nothing to cut off."""
    lifted = lifting.lifted
    points = np.array([lifting.completed(sample) for sample in samples])
    assert (box[0] - 1e-9 <= points).all() and (points <= box[1] + 1e-9).all()

    relaxation, frame = LinearRelaxation(lifted, points[0]), Frame.of(box, np.ones(lifted.size))
    assert_rows_hold(relaxation, frame, points, generator, 0, RoundedFacts)
    # Some rows are blank until a solution has asked for them.
    assert_rows_hold(relaxation, frame, points, generator, 20, idle)


def assert_rows_hold(relaxation, frame, points, generator, rounds, idle):
    rows = relaxation.blank()
    for number, separator in enumerate(relaxation.separators):
        memory = separator.start(points[0], np.abs(points[0]) / 10)
        for t in generator.random((rounds, len(frame.scale))) ** 3:
            at, weights = frame.origin + frame.scale * t, np.zeros(len(separator.patterns))
            separator.separate(Solution(relaxation.columns.at(t), at, weights), frame, memory)
        separator.fill(relaxation.part(rows, number), frame, memory)

    def least_by_separator(columns):
        sides = np.bincount(relaxation.entry_rows, rows.values * columns[relaxation.entry_columns])
        sides[0], sides[~rows.holds] = 0, 0
        return np.array([sides[span].min() for span in relaxation.spans])

    for point in points:
        t = (point - frame.origin) / np.where(frame.scale, frame.scale, 1)
        assert least_by_separator(relaxation.columns.at(t)).min() > -1e-9
    wild = np.c_[np.ones(200), generator.random((200, len(relaxation.columns) - 1))]
    misses = np.min([least_by_separator(columns) for columns in wild], axis=0)
    assert (misses[[not isinstance(s, idle) for s in relaxation.separators]] < -1e-6).all()
