"""Checks the lowest versions of its dependencies that pyproject.toml allows.

    python scripts/lowest_versions.py

It installs them in a temporary environment with uv, and runs a few tests that touch each of them.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TESTS = [
    "tests/agents/test_deep_cop_td.py",
    "tests/evaluation/test_model.py::test_deterministic_targets_from_a_log_without_densities",
    "tests/logs/test_dialects.py",
    "tests/reports/test_results.py",
    "tests/wrappers/test_estimate.py",
    "tests/wrappers/test_rendering.py",
]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        python = str(Path(folder, "Scripts" if sys.platform == "win32" else "bin", "python"))
        for command in (
            [sys.executable, "-m", "venv", folder],
            [python, "-m", "pip", "install", "-q", "uv"],
            [python, "-m", "uv", "pip", "install", "--resolution=lowest-direct", "-e", ".[test]"],
            [python, "-m", "pytest", "-q", "--tb=short", *TESTS],
        ):
            subprocess.run(command, cwd=ROOT, check=True)


if __name__ == "__main__":
    main()
