"""Adapt SumOfSquares, the host, by subclasses of its problem and its constraint."""
