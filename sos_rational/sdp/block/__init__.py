"""The built-in interior-point solver for block programs."""
