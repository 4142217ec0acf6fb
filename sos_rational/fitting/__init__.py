"""Fit models to tables of data."""
