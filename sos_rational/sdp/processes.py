"""Start other Python processes that run a module of this package."""

import os
import subprocess
import sys
from typing import Any


def start_python(module: str, *arguments: str, **streams: Any) -> subprocess.Popen[bytes]:
    """Run a module with this process's import path, out of the reach of its Ctrl-C.

    Unlike `multiprocessing`, this neither forks nor imports the user's script again.
    """
    if not sys.executable or getattr(sys, "frozen", False):
        raise FileNotFoundError("this program has no Python interpreter to start")
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        env=os.environ | {"PYTHONPATH": path},
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        **streams,
    )
