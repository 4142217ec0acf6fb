"""The proof file: samples of each version, files that people have handled, and forged ones."""

import json
import random
import re
from fractions import Fraction
from pathlib import Path

import pytest
from support import python

from sos_rational import CertificateError, load_certificate
from sos_rational.checker.proof import Proof
from sos_rational.cli import main

HERE = Path(__file__).parent
SAMPLES = HERE / "version_1"
# Each sample's statement, its bound, and a feasible point. These files must never change.
EXPECTED = {
    f"{folder}/{name}": own
    for folder in ("version_1", "version_2")
    for name, own in json.loads((HERE / folder / "expected.txt").read_text()).items()
}
TREE = (SAMPLES / "tree.json").read_text()


def status(content, tmp_path):
    path = tmp_path / "proof.json"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return main(["check", str(path)])


@pytest.mark.parametrize("name", EXPECTED)
def test_sample(name):
    certificate = load_certificate(HERE / name)
    assert certificate.statement == EXPECTED[name]["statement"]
    assert str(certificate.verify()) == EXPECTED[name]["bound"]


def test_command_prints_the_problem_the_bound_and_the_point(capsys):
    assert main(["check", str(SAMPLES / "tree.json")]) == 0
    assert capsys.readouterr().out.splitlines() == [
        "minimize   x + 1/x",
        "subject to x >= 1/2",
        "proved:    the objective is at least 2",
        "point:     x = 1",
        "value:     2",
        "violation: 0",
    ]


def test_check_imports_no_other_library():
    loaded = python(
        "import sys; from sos_rational.cli import main; "
        f"main(['check', {str(SAMPLES / 'constants.json')!r}]); print(*sys.modules)"
    )
    assert not {"numpy", "sympy", "numba", "flint", "picos"} & set(loaded.split())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_handled_file_gives_the_same_answer(encoding, tmp_path):
    text = json.dumps(json.loads(TREE), indent="\t", sort_keys=True).replace("\n", "\r\n")
    assert status(text.encode(encoding), tmp_path) == 0


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TREE[:-40], "cut short"),
        ("", "not valid JSON"),
        (b"\xff\xff\x80", "not text"),
        ("[1]", "no proof"),
        (TREE.replace('"version": 1', '"version": 3'), "Upgrade"),
        (TREE.replace('"bound"', '"bound": "9", "bound"'), "repeats a member"),
        (TREE.replace('"sense"', '"integers": [0], "sense"'), "unknown member"),
        ("[" * 5000 + "]" * 5000, "levels deep"),
        (TREE.replace('"1/2"', f'"1/{"9" * 5000}"'), "digits"),
        (TREE.replace('"v0", "-1"]', '"v0", "-99999999"]'), "degree"),
        (TREE.replace('"1 v0"', '"1 v0^999999"'), "degree"),
        (TREE.replace('"1 v0"', f'"1{" v0" * 5000}"'), "degree"),
        (TREE.replace('"1/2"', '["^", ["^", ["^", "7", "999"], "999"], "999"]'), "more work"),
        (TREE.replace('"1/2"', '"__import__(1)"'), "fraction"),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_unreadable_file_gets_a_message(content, message, tmp_path, capsys):
    assert status(content, tmp_path) == 2
    assert message in capsys.readouterr().err


def test_running_out_of_memory_gets_a_message(tmp_path, monkeypatch, capsys):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("sos_rational.checker.algebra.read", exhausted)
    assert status(TREE, tmp_path) == 2
    assert "more memory" in capsys.readouterr().err


def test_missing_file(tmp_path):
    with pytest.raises(CertificateError, match="cannot be read"):
        load_certificate(tmp_path / "none.json")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"bound": "2"', '"bound": "21/10"'),
        ('"1/2"', '"-3"'),
        ('"min"', '"max"'),
        ('"value": "3"', '"value": "1"'),
    ],
)
def test_tampered_file_is_not_proved(old, new, tmp_path):
    assert old in TREE and status(TREE.replace(old, new), tmp_path) == 1


def test_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "proof.json").write_text("old")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match=r"proof\.json"):
        load_certificate(SAMPLES / "tree.json").save(path)
    assert [own.read_text() for own in tmp_path.iterdir()] == ["old"]


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def mutate(document, generator):
    """Change a number, drop or copy a part, or put in something of another type."""
    node, key = generator.choice(list(places(document)))
    value, kind = node[key], generator.random()
    if isinstance(value, str) and kind < 0.8 and (numbers := list(re.finditer(r"-?\d+", value))):
        found = generator.choice(numbers)
        new = generator.choice([int(found[0]) + 1, -int(found[0]), 2 * int(found[0]), 0, 1])
        node[key] = f"{value[: found.start()]}{new}{value[found.end() :]}"
    elif isinstance(value, int) and kind < 0.8:
        node[key] += generator.choice([-2, -1, 1, 2])
    elif kind < 0.5:
        del node[key]
    else:
        other, place = generator.choice(list(places(document)))
        node[key] = json.loads(json.dumps(generator.choice([other[place], None, [], 1.5, True])))


@pytest.mark.parametrize("name", [name for name in EXPECTED if EXPECTED[name]["point"]])
def test_no_changed_proof_gives_a_bound_that_a_feasible_point_beats(name):
    generator, text, accepted = random.Random(name), (HERE / name).read_text(), 0
    for attempt in range(150):
        document = json.loads(text) | {"point": EXPECTED[name]["point"]}
        if attempt % 2:
            step = Fraction(generator.choice([1, 100]), 100) * (
                1 if "minim" in EXPECTED[name]["statement"] else -1
            )
            document["bound"] = str(Fraction(document["bound"]) + step)
        part = document["proof" if attempt % 4 else "statement"]
        for _ in range(generator.randint(1, 2)):
            if part:
                mutate(part, generator)
        try:
            proof = Proof(json.dumps(document))
            proof.problem()
            proof.check()
            point = proof.point()
        except CertificateError:
            continue
        accepted += 1
        assert point.violation or proof.statement.sign * (point.value - proof.bound) >= 0
    assert accepted < 75
