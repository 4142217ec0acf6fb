"""This package finds sign symmetries, cliques and monomials, by pure functions of polynomials.

Pure functions of polynomial data.
"""
