"""Finding good points, and deciding whether a point is feasible."""
