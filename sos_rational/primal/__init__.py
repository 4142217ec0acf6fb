"""Heuristics that look for feasible points, and the pool that admits them."""
