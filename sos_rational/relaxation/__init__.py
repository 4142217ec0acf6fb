"""This package builds a problem's relaxations, and works out the bounds that they prove."""
