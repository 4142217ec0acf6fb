"""This package finds good points, and decides whether a point is feasible."""
