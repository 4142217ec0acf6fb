"""Save a proof, and check it in another process, as a reader who was sent the file would."""

import subprocess
import sys
import tempfile
from pathlib import Path

import sympy as sp

from sos_rational import minimize

x, y = sp.symbols("x y")
result = minimize(1 / x + 1 / y, [sp.Eq(x + y, 1), x >= 0, y >= 0])

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "proof.json"
    result.certificate.save(path)
    # In a shell, this is: sos-rational check proof.json
    command = [sys.executable, "-m", "sos_rational.cli", "check", path]
    done = subprocess.run(command, capture_output=True, text=True)
print(done.stdout, done.stderr, sep="")
