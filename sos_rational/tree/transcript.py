"""This module writes the record of a search as the steps of a proof."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from sos_rational.checker.limits import BASE_WORK, WORK_A_BYTE
from sos_rational.checker.proof import Proof
from sos_rational.errors import CertificateError
from sos_rational.moment.bound import Finding
from sos_rational.proofs.writer import Step, binary
from sos_rational.tree.cuts import TANGENTS
from sos_rational.tree.lifted import CUTOFF
from sos_rational.tree.lifting import Lifting
from sos_rational.tree.nodes import Event
from sos_rational.tree.program import Combination
from sos_rational.tree.propagation import Ends
from sos_rational.tree.queue import Node
from sos_rational.tree.relaxation import LinearRelaxation

# About the most operations that the checker counts for one term of a fact that is cited.
WORK_A_TERM = 10


@dataclass(frozen=True, eq=False)
class Searched:
    """This is the bound that a search has reached.

    It is `checked` while it has its record, `nodes`.
    """

    value: float
    lifting: Lifting
    relaxation: LinearRelaxation
    nodes: Sequence[Node] | None

    @property
    def checked(self) -> bool:
        return self.nodes is not None

    @property
    def finding(self) -> Finding:
        return Finding.INFEASIBLE if self.value == math.inf else Finding.BOUND

    def proof(self, bound: float, point: Sequence[float] | None) -> Proof:
        """Return the proof of a bound on the minimized objective that is at most `value`."""
        if self.nodes is None:
            raise CertificateError(
                "The search took more regions than a proof file can hold. A larger tol, a shorter "
                "time_limit or max_nodes would give a weaker bound with a proof."
            )
        writer, transcript = self.lifting.writer, _Transcript(self.lifting, self.relaxation, bound)
        members = {
            "point": None if point is None else [str(Fraction(x)) for x in point],
            "enclosures": writer.enclosures,
            "proof": transcript.tree(self.nodes),
        }
        claim = None if bound == math.inf else writer.statement.sign * Fraction(bound)
        proof = Proof.of(self.lifting.record, claim, 2, **members)
        # A check may take work in proportion to the file's size, and long facts are cited briefly.
        lacking = transcript.work // WORK_A_BYTE - len(proof.text) // 2
        if lacking > BASE_WORK // (2 * WORK_A_BYTE):
            return Proof.of(self.lifting.record, claim, 2, **members, padding="0" * lacking)
        return proof


class _Transcript:
    """This class writes the proof of a bound, or of an empty set where the bound is infinite.

    The search has worked with cutoffs of at least the bound, so each of its steps follows from the
    one cutoff at the bound. Every leaf then shows its region empty.
    """

    def __init__(self, lifting: Lifting, relaxation: LinearRelaxation, bound: float) -> None:
        self._lifting, self._relaxation, self._bound = lifting, relaxation, bound
        self.start, self._count = list(lifting.writer.steps), len(lifting.writer.region.facts)
        self._numbers = [self._count, *lifting.numbers[1:]]
        self.work, self._lengths = 0, [WORK_A_TERM * len(g) for g in lifting.lifted.facts]
        if bound < math.inf:
            self.start.append(lifting.cutoff_step(Fraction(bound)))
            self._count += 1

    def tree(self, nodes: Sequence[Node]) -> dict[str, Any]:
        root: dict[str, Any] = {"steps": self.start}
        stack = [(nodes[0], root, self._count)]
        while stack:
            node, record, count = stack.pop()
            steps, count, is_closed = self.steps(node.events, count)
            record["steps"] = _joined([*record["steps"], *steps])
            if is_closed or node.is_closed or node.split is None:
                record["closed_by"] = count
                continue
            v, point, _ = node.split
            record["split"] = f"1 v{v}, {-Fraction(point)}"
            for name, place, sign in (("below", node.below, "<"), ("above", node.below + 1, ">")):
                ends = f"{count} {v} {sign} {binary(point)}"
                record[name] = {"steps": [{"step": "propagate", "ends": ends}]}
                stack.append((nodes[place], record[name], count + 1))
        return root

    def steps(self, events: Sequence[Event], count: int) -> tuple[list[Step], int, bool]:
        """Return a region's steps, the number of facts after them, and whether they close it."""
        steps: list[Step] = []
        for event in events:
            if isinstance(event, Ends):
                steps.append({"step": "propagate", "ends": ",".join(self._ends(event))})
                continue
            is_closed = event.level > self._bound or event.level == math.inf
            if is_closed or len(event.values):
                own = self._combination(event, count, is_closed)
                steps, count = steps + own, count + len(own) - 1
            if is_closed:
                return steps, count, True
        return steps, count, False

    def _ends(self, ends: Ends) -> Iterator[str]:
        for code, v, side, value in zip(*(own.tolist() for own in ends), strict=True):
            if (root := code - len(self._numbers)) >= 0:
                yield f"^{root} {_end(v, side, value)}"
                continue
            fact = f"-{self._numbers[~code]}" if code < 0 else str(self._numbers[code])
            self.work += self._lengths[max(code, ~code)]
            yield fact if v < 0 else f"{fact} {_end(v, side, value)}"

    def _combination(self, own: Combination, count: int, is_closed: bool) -> list[Step]:
        """Return the steps that add the facts that a combination cites, and then its own."""
        relaxation, data = self._relaxation, iter(own.data.tolist())
        _, first_product, first_tangent, first_line, _ = relaxation.kinds
        self.work += 4 * WORK_A_TERM * len(relaxation.columns)
        steps, facts, products = list[Step](), [], []
        for row, weight in zip(own.rows.tolist(), map(binary, own.weights.tolist()), strict=True):
            if row == CUTOFF and own.multipliers is not None and relaxation.rows:
                multipliers = map(binary, own.multipliers.tolist(), relaxation.rows.powers)
                facts.append(f"{count + len(steps)} {weight}")
                steps.append(self._lifting.cutoff_step(Fraction(self._bound), multipliers))
            elif row < first_product:
                self.work += self._lengths[relaxation.facts[row]]
                facts.append(f"{self._numbers[relaxation.facts[row]]} {weight}")
            elif row < first_tangent:
                near, far, _ = relaxation.products[row - first_product]
                sides = [(v, own.is_flipped[v]) for v in near]
                sides += [(v, not own.is_flipped[v]) for v in far]
                products.append(" ".join([weight, *(f"{v}{'><'[bool(s)]}" for v, s in sides)]))
            elif row < first_line:
                v = relaxation.squares[(row - first_tangent) // TANGENTS]
                point, is_integer = next(data)[0], relaxation.lifted.is_integer[v]
                factor = f"#{math.floor(point)}" if is_integer else f"={binary(point)}"
                products.append(f"{weight} {v}{factor}")
            else:
                power, kind = divmod(row - first_line, TANGENTS + 1)
                x0, u0, x1, u1 = map(binary, next(data))
                points = f"{x0} {u0},{x1} {u1}" if kind == TANGENTS else f"{x0} {u0}"
                facts.append(f"{count + len(steps)} {weight}")
                v = int(relaxation.powers.variables[power])
                steps.append({"step": "line", "variable": v, "points": points})
        ends = map(_end, own.variables.tolist(), own.sides.tolist(), own.values.tolist())
        lists = {"facts": facts, "products": products, "ends": [] if is_closed else list(ends)}
        return [*steps, {"step": "combine"} | {k: ",".join(v) for k, v in lists.items() if v}]


def _end(variable: int, side: int, value: float) -> str:
    return f"{variable} {'><'[side]} {binary(value)}"


def _joined(steps: list[Step]) -> list[Step]:
    """Make one step of neighbours that both propagate."""
    joined: list[Step] = []
    for step in steps:
        if joined and joined[-1]["step"] == step["step"] == "propagate" and joined[-1]["ends"]:
            step = step | {"ends": f"{joined.pop()['ends']},{step['ends']}"}
        joined.append(step)
    return joined
