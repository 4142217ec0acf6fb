"""This package writes proofs: statements, lemmas, and the rounded identities of a solver."""
