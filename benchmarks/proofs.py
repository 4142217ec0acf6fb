"""What a long proof costs, and how soon a file past a limit is refused.

python benchmarks/proofs.py [long] [limits] [--nodes 100000]

Each check is the command in a new process, which may use 2 GB.
"""

import argparse
import gzip
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from itertools import chain, repeat
from pathlib import Path

from cores import spread_points
from harness import apart, peak_bytes, print_row, timed, warm_up

from sos_rational import minimize

CAP, MEGA = 2 * 10**9, 10**6
STATEMENT = {
    "variables": ["x", "y", "z"],
    "constants": [],
    "sense": "min",
    "objective": "v0",
    "constraints": [{"left": "v0", "relation": ">=", "right": "0"}],
}


def checked(path):
    """Return the command's seconds, exit status, peak bytes and last words."""
    start, command = time.perf_counter(), [sys.executable, "-m", "sos_rational.cli", "check", path]
    with subprocess.Popen(
        command,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP)),
    ) as process:
        said = process.stderr.read()
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    return seconds, os.waitstatus_to_exitcode(status), 1024 * usage.ru_maxrss, said.strip()


def search_and_save(nodes, path):
    warm_up()
    seconds, result = timed(
        minimize, *spread_points(10), engine="tree", max_nodes=nodes, time_limit=3600, threads=1
    )
    return result.nodes, seconds, timed(result.certificate.save, path)[0], peak_bytes()


def long(folder, options):
    nodes, solving, saving, peak = apart(search_and_save, options.nodes, path := folder / "long.gz")
    checking, status, peak_of_check, _ = apart(checked, path)
    columns = "solve, s", "save, s", "peak MB", "file, MB", "check, s", "its peak MB", "exit status"
    print_row("nodes", *columns, header=True)
    cells = solving, saving, peak / MEGA, path.stat().st_size / MEGA, checking, peak_of_check / MEGA
    print_row(f"{nodes:,}", *(f"{cell:.0f}" for cell in cells), status)


def head(**changes):
    members = {"format": "sos-rational proof", "version": 3, "bound": "1"}
    return json.dumps(members | {"statement": STATEMENT | changes})[:-1] + ', "steps": ['


def with_steps(*steps, **changes):
    return [head(**changes), ",".join(map(json.dumps, steps)), "]}"]


def hostile_files():
    """Yield each file's name, whether it is packed, and its pieces."""
    given = {"rule": "given", "name": 0, "constraint": 0}
    square = {"rule": "combine", "name": 0, "sum": [[0, 0]], "is": "!="}
    split = {"rule": "split", "name": 0, "is": ">"}
    yield "4 GB of spaces, packed", True, chain("{", repeat(" " * MEGA, 4000))
    yield "4 GB of padding, packed", True, chain([head()], repeat('"",' * MEGA, 1333))
    yield (
        "4 GB of steps, packed",
        True,
        chain([head()], repeat(f"{json.dumps(given)}," * 10**5, 900)),
    )
    yield "a string of 300 MB", False, chain([head(), '"'], repeat("a" * MEGA, 300))
    yield "30 million empty lists", False, chain([head(), "["], repeat("[]," * MEGA, 30))
    yield "a million levels", False, [head(), "[" * MEGA]
    yield "a million digits", False, with_steps(split | {"polynomial": "9" * MEGA})
    yield (
        "a number squared 99 times",
        False,
        with_steps(split | {"polynomial": "3"}, *[square] * 99),
    )
    sum_of_three = split | {"polynomial": "1 v0, 1 v1, 1 v2, 1"}
    yield "a sum squared 99 times", False, with_steps(sum_of_three, *[square] * 99)
    power = ["^", ["+", "v0", "v1", "v2", "1"], "999"]
    yield "a sum to the 999th", False, with_steps({"rule": "given", "name": 0}, objective=power)


def limits(folder, _):
    print_row("file", "MB", "seconds", "peak MB", "exit status", "message", header=True)
    for name, is_packed, pieces in hostile_files():
        with open(path := folder / "hostile", "wb") as file:
            # Gzip's members follow one another, so equal pieces are packed once.
            known = {}
            for piece in pieces:
                if piece not in known:
                    known[piece] = (gzip.compress if is_packed else bytes)(piece.encode())
                file.write(known[piece])
        seconds, status, peak, said = checked(path)
        size = path.stat().st_size / MEGA
        print_row(name, f"{size:.1f}", f"{seconds:.1f}", peak // MEGA, status, said[:90])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["long", "limits"])
    parser.add_argument("--nodes", type=int, default=100_000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for part in options.parts:
            {"long": long, "limits": limits}[part](Path(folder), options)


if __name__ == "__main__":
    main()
