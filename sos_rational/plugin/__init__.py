"""The adapter for SumOfSquares: subclasses of its problem and constraint."""
