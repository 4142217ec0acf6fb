"""The operators of the expression graph, one to a file, and the table of those that users write."""

from sos_rational.model.graph import Operator
from sos_rational.model.operators.absolute import Absolute
from sos_rational.model.operators.extreme import Extreme
from sos_rational.model.operators.power import Power
from sos_rational.model.operators.univariate import Univariate

# By the name of sympy's function. Sums, products and powers are read by their syntax.
FUNCTIONS: dict[str, Operator] = {
    "Abs": Absolute(),
    "Max": Extreme(1),
    "Min": Extreme(-1),
}

# The smooth functions of one argument, in the order in which a tape numbers them.
UNIVARIATE: list[type[Univariate]] = [
    Power,
    *(type(op) for op in FUNCTIONS.values() if isinstance(op, Univariate)),
]
for _number, _kind in enumerate(UNIVARIATE):
    _kind.number = _number
