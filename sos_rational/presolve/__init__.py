"""Ranges, signs, scaling and reformulations, which both engines use."""
