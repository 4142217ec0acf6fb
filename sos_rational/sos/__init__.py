"""SOS programs in any decisions: their coordinates, their verdict and their exact solution.

Nothing here knows PICOS. A decision is a whole number, its key.
"""
