"""Everything about a model that is the same at every order: box, signs and scaling."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from sos_rational.model.bounds import Box, bounded_by, derive_box
from sos_rational.model.problem import Model, Problem
from sos_rational.model.scaling import Focus, Scaled, scale
from sos_rational.relaxation import hierarchy
from sos_rational.relaxation.denominators import prove_signs
from sos_rational.relaxation.epigraph import lift
from sos_rational.relaxation.hierarchy import Structure
from sos_rational.relaxation.plan import Plan
from sos_rational.sdp.program import Settings


@dataclass(frozen=True, eq=False)
class Prepared:
    """`problem` is the model's, with nonnegative denominators and the implied box constraints."""

    model: Model
    problem: Problem
    box: Box
    _scalings: dict[tuple[str, bool], Scaled] = field(default_factory=dict)

    @cached_property
    def is_bounded(self) -> bool:
        return not any(map(self.box.is_open, range(self.problem.size)))

    def scaled(
        self, method: str = "ratios", *, squares: bool = True, focus: Focus | None = None
    ) -> Scaled:
        if focus is None and (method, squares) in self._scalings:
            return self._scalings[method, squares]
        if method == "epigraph":
            scaled = lift(self.scaled(), squares=squares, focus=focus)
        else:
            scaled = scale(self.problem, self.box, squares=squares, focus=focus)
        return self._scalings.setdefault((method, squares), scaled) if focus is None else scaled

    def plan(self, order: int, structure: Structure, focus: Focus | None = None) -> Plan:
        squares = structure.symmetry != "none" and not structure.phase
        scaled = self.scaled(structure.method, squares=squares, focus=focus)
        return hierarchy.plan(scaled, order, structure)

    def least_order(self, method: str) -> int:
        """From the problem as given, so that the implied constraints do not show."""
        problem = self.model.problem
        lifted = [(q.form.degree + 2) // 2 for _, q, _ in problem.ratios if method == "epigraph"]
        return max([problem.least_order, *lifted])


def prepare(model: Model, settings: Settings) -> Prepared:
    problem = model.problem
    box = derive_box(problem.size, problem.inequalities, problem.equalities)
    if box.empty:
        return Prepared(model, problem, box)
    return Prepared(model, prove_signs(model, _with_box(problem, box), box, settings), box)


def _with_box(problem: Problem, box: Box) -> Problem:
    """Add (high - x)(x - low) >= 0 where no constraint of even degree bounds x.

    Only those control a relaxation's top moments. The product implies x >= low at the same order,
    as 2(1 + t) = (1 + t)^2 + (1 - t^2), so linear bounds go, and cannot break a sign symmetry.
    """
    groups = problem.inequalities, problem.equalities
    if all(g.form.degree % 2 == 0 for g in problem.constraints):
        return problem
    covered = bounded_by(*([g for g in group if g.form.degree % 2 == 0] for group in groups))
    bare = {v for v in range(problem.size) if v not in covered and not box.is_open(v)}
    kept = [
        g
        for g in problem.inequalities
        if not (g.form.degree == len(g.variables) == 1 and g.variables[0] in bare)
    ]
    return replace(problem, inequalities=(*kept, *map(box.constraint, sorted(bare))))
