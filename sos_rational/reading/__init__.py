"""Read sympy expressions and relations into a `Problem`."""
