"""The separators, one to a file. `tree/relaxation.py` lists those that a problem gets."""
