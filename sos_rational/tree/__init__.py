"""Spatial branch and bound over linear relaxations."""
