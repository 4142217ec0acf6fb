"""The tree with other processes."""

import os
import pickle
import sys
import threading
from fractions import Fraction

import psutil
import pytest
from support import assert_proved, interrupt_at, on_log, points_in_square

from sos_rational import maximize
from sos_rational.tree import workers

SHARED = {"engine": "tree", "threads": 2}
SOLVED = "a worker has solved"


@pytest.fixture
def worker(monkeypatch, tmp_path):
    """A worker that is ready, and has printed as it started."""
    noise = "import sys\nprint('Welcome\\nhere', end='', flush=True)\nprint('Hi', file=sys.stderr)"
    (tmp_path / "sitecustomize.py").write_text(noise)
    monkeypatch.syspath_prepend(tmp_path)
    workers.dismiss()
    with on_log(SOLVED) as answers:
        while not answers:
            maximize(*points_in_square(7), max_nodes=1000, **SHARED)
    children = psutil.Process().children()
    yield next(p for p in children if workers.__name__ in " ".join(p.cmdline()))
    workers.dismiss()


def test_shared_tree_has_a_proof_and_leaves_no_thread(worker):
    before = threading.active_count()
    with on_log("a worker has") as answers:
        result = maximize(*points_in_square(6), **SHARED)
    assert_proved(pickle.loads(pickle.dumps(result)), 13 / 36, sign=-1)
    assert answers and all(SOLVED in answer for answer in answers)
    assert threading.active_count() == before


def test_nodes_of_a_worker_that_dies_are_solved_here(worker):
    with on_log(SOLVED, lambda count: count == 2 and worker.kill()) as answers:
        assert_proved(maximize(*points_in_square(6), **SHARED), 13 / 36, sign=-1)
    assert len(answers) >= 2


def test_interrupt_with_jobs_on_their_way_leaves_a_proved_bound(worker):
    with on_log(SOLVED, interrupt_at(3)), pytest.raises(KeyboardInterrupt) as caught:
        maximize(*points_in_square(6), **SHARED)
    result = caught.value.result
    assert result.certificate.verify() == Fraction(result.bound) > Fraction(13, 36)


def test_max_nodes_holds_with_workers(worker):
    with on_log(SOLVED) as answers:
        assert maximize(*points_in_square(7), max_nodes=400, **SHARED).nodes == 400
    assert answers


def test_tree_goes_on_alone_where_no_process_can_start(monkeypatch):
    workers.dismiss()
    monkeypatch.setattr(sys, "executable", os.devnull)
    assert_proved(maximize(*points_in_square(6), **SHARED), 13 / 36, sign=-1)
