"""The problem as an expression graph, and its views: polynomials, ranges and derivatives."""
