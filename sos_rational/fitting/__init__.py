"""This package fits rational models to tables of data."""
