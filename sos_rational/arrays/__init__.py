"""Arrays of sympy expressions, whose products with matrices of numbers stay in numpy."""
