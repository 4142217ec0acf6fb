"""No accepted step loses a feasible point, and the checker reads a statement as it prints it."""

from collections import Counter

import forgery


def test_accepted_steps_keep_the_witness():
    counts = Counter()
    for seed in range(300):
        forgery.attempt(forgery.try_steps, seed, counts)
    assert min(counts[kind] for kind in forgery.Forger.KINDS) >= 5


def test_printed_and_read_statements_agree():
    counts = Counter()
    for seed in range(3000):
        forgery.attempt(forgery.try_reader, seed, counts)
    assert counts["read"] > 900
