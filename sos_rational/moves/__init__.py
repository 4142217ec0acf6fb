"""Changes to a problem that keep its optimum, each with its way back for points and proofs."""
