"""From a problem and its structure to a block program, and from its solution to a bound."""
