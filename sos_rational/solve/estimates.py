"""What the engines' steps are likely to take, in seconds on one core.

These go by sizes and never by a clock, so that a run without a time limit repeats.
"""

import math
from collections import Counter

from sos_rational.model.operators.power import exponent_of
from sos_rational.model.operators.product import Product
from sos_rational.model.operators.sum import Sum
from sos_rational.model.polynomial_problem import PolynomialProblem
from sos_rational.model.problem import Problem
from sos_rational.model.scaling import Scaled
from sos_rational.moment import hierarchy, monomials, symmetry
from sos_rational.moment.cliques import Holders
from sos_rational.moment.plan import ITERATIONS
from sos_rational.moment.structure import Structure, cliques_of
from sos_rational.sdp.block.work import FLOPS_PER_SECOND
from sos_rational.sdp.elimination import MAX_WORK

# A sum with more terms costs an expansion more than their number says.
LONG = 30
# An order that takes longer than this is worth a weaker relaxation first.
DEAR_SECONDS = 1.0


def expansion(problem: Problem) -> float:
    parts = len(problem.nodes) + sum(len(node.args) for node in problem.nodes)
    return 2e-5 * parts + long_sums(problem)


def long_sums(problem: Problem) -> float:
    """Return what long sums add to an expansion, whose terms have an exponent for each variable."""
    lengths = {
        n: len(n.args) for n in problem.nodes if len(n.args) > LONG and isinstance(n.op, Sum)
    }
    exponents = sum(length * min(length, problem.size) for length in lengths.values())
    for node in problem.nodes if lengths else ():
        sums = [
            lengths[arg] for arg in node.args if arg in lengths and not isinstance(node.op, Sum)
        ]
        if len(sums) > 1 and isinstance(node.op, Product):
            exponents += math.prod(sums[:3]) * min(sum(sums), problem.size)
        elif sums and (k := min(int(exponent_of(node)), 3)) > 1:
            exponents += math.comb(sums[0], k) * min(sums[0], problem.size)
    return 5e-7 * exponents


def presolve(problem: PolynomialProblem) -> float:
    """Include the search for cliques, whose graph has each pair of variables in an edge."""
    terms = sum(len(p.form.powers) * (10 + len(p.variables)) for p in problem.polynomials())
    return 5e-6 * terms + 1e-6 * sum(len(edge) ** 2 for edge in problem.edges())


def around_solve(problem: PolynomialProblem, *, is_bounded: bool) -> float:
    """Return what a relaxation costs beside its solve. Most of that is the search for points."""
    coupling = sum(len(g.variables) > 1 for g in problem.constraints)
    return 0.02 + (5e-5 if is_bounded else 1.5e-4) * min(problem.size, 50) * min(coupling, 500)


def order(scaled: Scaled, number: int, structure: Structure) -> float:
    """Return what an order takes at the least, without planning it."""
    cliques, problem = cliques_of(scaled, number, structure), scaled.problem
    labels, holders = hierarchy.common_labels(scaled), Holders(cliques)
    measures = Counter(holders(p.variables + q.variables)[0] for p, q, _ in problem.ratios)
    flops, planning, seen = 0.0, 0.0, set[int]()
    for place, clique in enumerate(cliques):
        count = monomials.count(tuple([scaled.grading[v] for v in clique]), 2 * number)
        # The flips of a variable that stands for a square have left no moments to drop.
        flips = len(symmetry.generators([labels[v] for v in clique if scaled.grading[v] == 1]))
        size = min(count, 10**12) / (4 * number if structure.phase else 2.0 ** min(flips, 40))
        # A polynomial's cliques share their common moments, and factor them once.
        common = () if problem.ratios or problem.equalities else seen.intersection(clique)
        shared = monomials.count(tuple([scaled.grading[v] for v in common]), 2 * number) / count
        flops += max(measures[place], 1) * (size**3 * (1 - shared**3) / 5 + 150 * size**2)
        seen.update(clique)
        planning = max(planning, _elimination(problem, number, size))
    return planning + ITERATIONS * flops / FLOPS_PER_SECOND


def permuted(scaled: Scaled, number: int, generators: int) -> float:
    """Return what an order on one clique takes, if each of some permutations halves its moments."""
    count = min(monomials.count(tuple(scaled.grading), 2 * number), 10**12)
    solve = ITERATIONS * (count / 2.0 ** min(generators, 40)) ** 3 / 5 / FLOPS_PER_SECOND
    return max(len(scaled.problem.ratios), 1) * (solve + 3e-6 * count * (generators + 5))


def term_sparse_plan(scaled: Scaled, number: int, structure: Structure) -> float:
    """Return what it takes to plan one step of term sparsity."""
    cliques = cliques_of(scaled, number, structure.settled(1))
    holders, problem, seconds = Holders(cliques), scaled.problem, 0.0
    measures = Counter(holders(p.variables + q.variables)[0] for p, q, _ in problem.ratios)
    localized = Counter(holders(g.variables)[0] for g in problem.inequalities)
    for place, clique in enumerate(cliques):
        grading = tuple([scaled.grading[v] for v in clique])
        rows, fewer = (min(monomials.count(grading, k), 10**9) for k in (number, number - 1))
        seconds += max(measures[place], 1) * (1e-3 + 1e-7 * (rows**2 + localized[place] * fewer**2))
    largest = max(
        monomials.count(tuple([scaled.grading[v] for v in c]), 2 * number) for c in cliques
    )
    return seconds + _elimination(problem, number, min(largest, 10**12))


def _elimination(problem: PolynomialProblem, number: int, moments: float) -> float:
    """Eliminating equalities takes seconds, and may end at its limit."""
    return 5 * min(moments**2 / MAX_WORK, 1) if number > 1 and len(problem.equalities) > 1 else 0.0


def one_relaxation(scaled: Scaled, number: int, structure: Structure) -> Structure:
    """Settle on a step of term sparsity if that is left open and the order is dear."""
    is_dear = structure.is_open and order(scaled, number, structure) > DEAR_SECONDS
    return structure.settled(int(is_dear))


def tree_setup(problem: Problem) -> float:
    """Return what the tree takes to be set up."""
    return 0.02 + 3e-5 * (len(problem.nodes) + sum(len(node.args) for node in problem.nodes))
