"""Write the statement and the steps of a proof."""
