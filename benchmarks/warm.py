"""Importing this module loads the compiled kernels, so that forked processes start with them."""

from harness import warm_up

warm_up()
