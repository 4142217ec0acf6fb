"""From solved relaxations to points, certificates and the result."""
