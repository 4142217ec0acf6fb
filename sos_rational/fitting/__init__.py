"""Fits of rational models to tables of data."""
