import os
import shutil
import subprocess
import sys

import pytest

from tests.support.process import ROOT, need


@pytest.fixture(autouse=True)
def linux():
    need(sys.platform == "linux", "the benchmark and the soak need Linux")


@pytest.fixture
def page(tmp_path):
    return tmp_path / os.path.basename(shutil.copy(ROOT / "docs" / "performance.md", tmp_path))


@pytest.fixture
def run(tmp_path):
    def module(*arguments):
        command = [sys.executable, "-m", *map(str, arguments)]
        env = os.environ | {"TMPDIR": str(tmp_path)}
        return subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)

    return module
