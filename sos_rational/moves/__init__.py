"""This package holds the moves: changes to a problem that keep its optimum and can be undone."""
