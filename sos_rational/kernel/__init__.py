"""All that must be trusted in a proof of version 3. docs/proofs.md specifies it.

This folder needs only the standard library. Copy it anywhere, and run `python -m kernel FILE`.
Start with `rules.py`, which alone can make a fact. `axioms.py` is its table of known inequalities.
The rest reads the file and the statement, prints that, and does arithmetic.
"""
