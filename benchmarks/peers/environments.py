"""One virtual environment a peer: their requirements conflict with each other's."""

import os
import subprocess
import sys
import venv
from pathlib import Path

from benchmarks.common import ROOT

DEFAULT_FOLDER = ROOT / "benchmarks" / ".envs"

# GPflow fails with later TensorFlows, and it imports pkg_resources, which setuptools 80 deprecates.
REQUIREMENTS = {
    "gpytorch": ["gpytorch", "torch==2.13.0"],
    "gpjax": ["gpjax>=1.0"],
    "gpflow": ["gpflow", "tensorflow==2.18.*", "tf_keras==2.18.*", "setuptools<80"],
    "boosting": ["gpboost==1.8.*", "lightgbm", "scipy"],
    "samplers": ["numpyro", "blackjax"],
}


def python_for(name: str, envs_dir: Path | str = DEFAULT_FOLDER) -> Path:
    """The interpreter of a peer's environment, which is installed first if it is missing."""
    folder = Path(envs_dir).absolute() / name
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    installed = folder / "installed"
    if not installed.exists():
        print(f"Installing {name} in {folder}", file=sys.stderr)
        if not python.exists():
            venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *REQUIREMENTS[name]], check=True)
        installed.touch()
    return python
