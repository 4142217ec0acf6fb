"""Model files, held against the Pyomo models that they were written from, and against SCIP."""

import gzip
import math
import random
import re

import files
import pyomo.environ as pyo
import pyscipopt
import pytest
import sympy as sp
from support import assert_proved

from sos_rational import ModelError, TooLargeError, load_certificate, read_model
from sos_rational.formats import reading


@pytest.fixture
def read(tmp_path):
    def reader(data, name="other"):
        (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return read_model(tmp_path / name)

    return reader


@pytest.fixture
def text(tmp_path):
    return files.written(files.sample(), tmp_path, with_names=False).read_bytes()


def by_scip(path):
    model = pyscipopt.Model()
    model.hideOutput()
    model.readProblem(str(path))
    model.optimize()
    assert model.getStatus() == "optimal"
    return model.getObjVal()


def nl(objective, ranges=("0 -1 2",), defined=0, before=""):
    """A file with one objective, given as its words in prefix order."""
    n = len(ranges)
    header = f"g3 1 1 0\n{n} 0 1 0 0\n0 1\n0 0\n0 {n} 0\n0 0 0 1\n"
    header += f"0 0 0 0 0\n0 0\n0 0\n0 0 {defined} 0 0\n"
    return header + before + "\n".join(["O0 0", *objective.split(), "b", *ranges]) + "\n"


def contents(model):
    return model.objective, model.sense, model.constraints, model.bounds, model.start


def test_quotient_by_a_power_is_one_power(read):
    cube, inverse = (read(nl(f"o3 n1 o5 v0 n{k}")).objective for k in (3, -1))
    assert cube == sp.Symbol("v0") ** -3
    assert inverse.exp == inverse.base.exp == -1  # Zero stays out of its domain.


def test_quotient_by_a_product_has_a_power_of_each_factor(read):
    objective = read(nl("o3 n1 o2 n4 o2 o5 v0 n2 o39 v0")).objective
    assert set(objective.args) == {
        sp.Rational(1, 4),
        *(sp.Symbol("v0") ** k for k in (-2, -sp.S.Half)),
    }


def test_a_file_from_pyomo_has_its_names_ranges_and_values(tmp_path):
    source, generator = files.sample(), random.Random(0)
    model = read_model(files.written(source, tmp_path))
    theirs = {x: source.find_component(x.name) for x in model.variables}
    assert len(theirs) == 9 and model.sense == "max" and model.start == {sp.Symbol("flow"): 1}
    for x, var in theirs.items():
        assert (model.bounds.get(x, (None, None)), bool(x.is_integer)) == (
            var.bounds,
            var.is_integer(),
        )
        var.set_value(generator.uniform(1, 2), skip_validation=True)
    point = {x: var.value for x, var in theirs.items()}
    assert float(model.objective.xreplace(point)) == pytest.approx(pyo.value(source.gain))
    assert sorted(model.constraint_names) == ["balance", "band", "band", "floor", "supply"]
    for name, relation in zip(model.constraint_names, model.constraints, strict=True):
        row = source.find_component(name)
        end = row.ub if relation.rel_op == "<=" else row.lb
        miss = float((relation.lhs - relation.rhs).xreplace(point))
        assert miss == pytest.approx(pyo.value(row.body) - end)
        assert row.equality == (relation.rel_op == "==")


@pytest.mark.parametrize("form", ["text", "binary", "osil"])
def test_the_optimum_is_that_which_scip_finds_in_the_same_file(form, text, read, tmp_path):
    data = {"text": text, "binary": files.in_binary(text), "osil": files.OSIL}[form]
    result = read(data, name := "same.osil" if form == "osil" else "same.nl").solve()
    assert result.status == "optimal" and result.certificate.verify() >= result.value - 1e-7
    assert result.value == pytest.approx(by_scip(tmp_path / name), rel=2e-5)


def test_a_file_that_scip_wrote(tmp_path):
    model = pyscipopt.Model()
    model.hideOutput()
    x, k, t = model.addVar("x", ub=3), model.addVar("k", "I", -2, 4), model.addVar("t", lb=-50)
    model.addCons(pyscipopt.exp(x) - 3 * x * k + k**2 <= t)
    model.addCons(x + 2 * k <= 7.5)
    model.setObjective(t + 2)
    model.writeProblem(str(tmp_path / "scip.nl"), verbose=False)
    model.optimize()
    assert_proved(read_model(tmp_path / "scip.nl").solve(), model.getObjVal(), accuracy=1e-5)


@pytest.mark.parametrize(
    "function",
    [
        *(getattr(pyo, name) for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tan")),
        *(getattr(pyo, name) for name in ("atan", "sinh", "cosh", "tanh")),
        lambda x: abs(x - 1) / x / 3 + 2**x - x**x + x**-2,
        lambda x: pyo.Expr_if(x <= 0.7, 1 - x, 2 * x),
        lambda x: pyo.Expr_if(pyo.inequality(0.5, x, 0.9), x - 1, x),
        lambda x: pyo.Expr_if(pyo.Expr_if(x <= 0.7, x, 1 - x) >= 0.5, x - 1, x),
    ],
)
def test_each_function_of_pyomo(function, tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0.25, 1.25))
    m.goal = pyo.Objective(expr=function(m.x) + 4 * (m.x - 0.6) ** 2)
    result, values = read_model(files.written(m, tmp_path)).solve(), []
    for k in range(250, 1251):
        m.x.value = k / 1000
        values.append(pyo.value(m.goal))
    assert result.status == "optimal" and result.certificate.verify() <= min(values)
    assert result.value == pytest.approx(min(values), abs=1e-5)


@pytest.mark.parametrize(
    "objective, least",
    [
        ("o11 3 v0 o16 v0 n0.5", -2),
        ("o12 2 v0 o1 n1 v0", 0.5),
        ("o0 o6 v0 n1 o2 s-1 o3 v0 l2", -0.5),
        ("o35 o20 o23 v0 n0 o34 o22 v0 n1.5 o15 o0 v0 n2 n3", 1),
        ("o35 o21 o29 v0 n0 o23 o43 v0 n0 n2 o0 n4 v0", 2),
        # An exponent that is written as a quotient is a number, so that 0 is in the domain.
        ("o5 v0 o3 n1 n3", 0),
        # What sympy would cancel still limits the domain.
        ("o5 o39 v0 n2", 0),
        ("o0 v0 o1 o39 v0 o39 v0", 0),
        ("o0 v0 o5 o39 v0 n0", 1),
        ("o0 v0 o2 n0 o39 v0", 0),
        ("o2 n0.1 o2 n3 o2 v0 o2 v0 v0", -0.3),
    ],
)
def test_operations_that_pyomo_does_not_write(objective, least, read):
    result = read(nl(objective)).solve()
    assert result.status == "optimal" and result.value == pytest.approx(least, abs=1e-5)
    assert result.certificate.verify() <= least


@pytest.mark.parametrize(
    "change",
    [
        gzip.compress,
        files.in_binary,
        lambda text: files.in_binary(text, ">"),
        lambda text: text.replace(b"\n", b"\r\n"),
        lambda text: b"\xef\xbb\xbf" + text + b"\n\n",
    ],
)
def test_other_forms_of_an_nl_file_are_the_same_model(change, text, read):
    assert contents(read(change(text))) == contents(read(text))


BY_COLUMNS = b"""<start><el>0</el><el mult="3" incr="1">2</el><el>6</el><el>7</el></start>
<rowIdx><el>0</el><el>2</el><el>0</el><el mult="2">1</el><el mult="2">2</el></rowIdx>
<value><el mult="2">1</el><el>-2.5</el><el mult="4">1</el></value>"""


@pytest.mark.parametrize(
    "data",
    [
        gzip.compress(files.OSIL),
        files.OSIL.decode().replace("UTF-8", "UTF-16").encode("utf-16"),
        re.sub(rb"<start>.*</value>", BY_COLUMNS, files.OSIL, flags=re.S),
    ],
    ids=["gzip", "UTF-16", "by columns"],
)
def test_other_forms_of_an_osil_file_are_the_same_model(data, read):
    assert contents(read(data)) == contents(read(files.OSIL))


def test_a_file_that_is_cut_anywhere_is_refused_with_its_place(text, read):
    for data in (text, files.in_binary(text), files.OSIL.rstrip()):
        for end in range(2, len(data), 3):
            with pytest.raises(ModelError, match=r", (line|byte) \d"):
                read(data[:end])
    with pytest.raises(ModelError, match="cut or garbled gzip"):
        read(gzip.compress(text)[:-5])


def test_changed_files_are_read_or_refused_with_their_place():
    outcomes = files.fuzz(1500, solved=0.03)
    assert outcomes["read"] > 100 and outcomes["refused"] > 500
    assert "refused with no place" not in outcomes


@pytest.mark.parametrize(
    "data, message",
    [
        (nl("o51 v0"), "line 12: .* the operation asin"),
        (nl("o13 v0"), "the operation floor"),
        (nl("v0", before="S0 1 sosno\n0 1\n"), "line 11: .* special ordered sets"),
        (nl("v0").replace("1 0 1 0 0", "1 0 2 0 0"), "line 2: .* 2 objectives"),
        (nl("v0").replace("1 0 1 0 0", "1 0 1 0 0 1"), "logical constraints"),
        (nl("v0").replace("\n0 1\n", "\n0 1 1 0 0 0\n"), "complementarity"),
        (nl("v0").replace("0 0 0 1", "0 1 0 1"), "imported functions"),
        (nl("v1"), "no variable number 1"),
        (nl("o23 v0 n1"), "a condition in the place of a number"),
        (nl("o3 v0 o1 n1 n1"), "denominator is zero"),
        (nl("o2 v0 n1_0"), "'1_0' stands where a number should"),
        (nl("o0 v0 o44 o44 o44 n100"), "beyond floats"),
        (nl("o0 v0 o43 n-1"), "complex"),
        (files.OSIL.replace(b'type="B"', b'type="D"'), "line 7: .* 'semicontinuous'"),
        (files.OSIL.replace(b"cos>", b"erf>"), "the operation 'erf'"),
        (files.OSIL.replace(b'ub="4"', b'up="4"'), "line 6: .* the attribute 'up'"),
        (files.OSIL.replace(b"</instanceD", b"<cones/></instanceD"), "the element 'cones'"),
        (files.OSIL.replace(b'<var name="rest"/>', b""), "numberOfVariables is 5, but there are 4"),
        (files.OSIL.replace(b'"rest"', b'"flow"'), "'flow' is empty, is given twice"),
        (files.OSIL.replace(b"<osil", b'<!DOCTYPE osil [<!ENTITY a "b">]><osil'), "DOCTYPE"),
        (b"var x >= 0;", "neither an .nl nor an OSiL file"),
        (b"", "is empty"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "",
)
def test_what_is_refused_is_named(data, message, read):
    with pytest.raises(ModelError, match=message):
        read(data)


def test_sizes_and_nesting_have_limits(read, monkeypatch):
    doubling = "".join(f"V{k + 1} 0 0\no2\no41\nv{k}\no46\nv{k}\n" for k in range(40))
    for data in (
        nl("o41 " * 200 + "v0"),
        nl("v40", defined=40, before=doubling),
        nl("v0").replace("1 0 1 0 0", "2000000000 0 1 0 0"),
        files.OSIL.replace(b'mult="5"', b'mult="2000000000"'),
    ):
        with pytest.raises(TooLargeError, match=r"line \d+"):
            read(data)
    monkeypatch.setattr(reading, "MAX_BYTES", 10_000)
    with pytest.raises(TooLargeError, match="10,000 bytes"):
        read(gzip.compress(b"g" * 10**6))


def test_the_deepest_nest_and_a_long_sum_of_pairs_are_solved(read):
    least = 1.0
    for _ in range(80):
        least = math.tanh(least)
    assert read(nl("o37 " * 80 + "v0", ["0 1 2"])).solve().value == pytest.approx(least)
    assert_proved(read(nl("o1 " * 5000 + "v0 " * 5001)).solve(), -4999 * 2)


def test_names_stay_text(read, tmp_path):
    names = ["__import__('os').abort()", "I", "größe[a b]"]
    (tmp_path / "named.col").write_text("\n".join(names) + "\n", "utf-8")
    result = read(nl("o54 3 v0 v1 o2 v2 v0", ["0 1 2"] * 3), "named.nl").solve()
    assert {x.name for x in result.point} == set(names)
    result.certificate.save(tmp_path / "proof.json")
    assert load_certificate(tmp_path / "proof.json").verify() == pytest.approx(3, rel=1e-4)
    with pytest.raises(ModelError, match=r"named\.col has 3 names, and the model needs 1"):
        read(nl("v0"), "named.nl")


def test_ranges_that_cross_are_an_empty_set(read):
    assert read(nl("v0", ["0 2 1"])).solve().status == "infeasible"


def test_solve_takes_other_bounds_and_the_options_of_minimize(read):
    model = read(nl("o5 v0 n3", ["0 -1 2", "3"], before="x2\n0 1\n1 7\n"))
    x = model.variables[0]
    assert model.solve(bounds={x: (0.5, 1)}, order=2).point == {x: pytest.approx(0.5)}
    with pytest.raises(ModelError, match="no variable of the model"):
        model.solve(bounds={sp.Symbol("x"): (0, 1)})
