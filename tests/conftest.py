import json
import os
import shutil

import pytest
from helpers import SAMPLES
from hypothesis import settings
from threadpoolctl import threadpool_limits

from coptd_gym.cli import main

os.environ["SDL_VIDEODRIVER"] = "dummy"
os.environ["SDL_AUDIODRIVER"] = "dummy"
os.environ["OMP_NUM_THREADS"] = "1"  # for PyTorch and child processes, beside other workers
threadpool_limits(1)

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def coptd(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder, and gives its output."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(SAMPLES / "problem_v1.toml", "problem.toml")

    def call(line):
        status = main(line.split())
        out, err = capsys.readouterr()
        assert status == 0, err
        return json.loads(out) if "--json" in line else out

    return call
