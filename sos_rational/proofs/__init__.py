"""The writing of proofs: statements, lemmas, and the rounding of a solver's identities."""
