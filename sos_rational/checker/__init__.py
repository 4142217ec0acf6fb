"""The exact checker. It imports nothing from the rest of the package but its error.

It reads the user's own sympy expressions, each float as the exact number it is, and trusts nothing
that it is handed: a wrong hint can make it fail, but cannot make it prove something false.
"""
