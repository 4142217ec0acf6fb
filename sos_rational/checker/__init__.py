"""Read and check proof files, as docs/proofs.md specifies them.

This package uses integers and fractions only, and imports nothing from the rest but its error. It
trusts nothing in a file: a wrong hint can make a check fail, but cannot make it prove a falsehood.
"""
