"""All hierarchies on one problem. Pass a file name to save the picture."""

import sys

from sos_rational import compare, problems

comparison = compare(*problems.three_ratios(), orders=[2, 3, 4])
print(comparison)

if __name__ == "__main__" and len(sys.argv) > 1:
    comparison.plot().savefig(sys.argv[1], dpi=100)
