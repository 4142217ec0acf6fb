"""This package is the built-in interior-point solver for block programs."""
