"""The Dockerfile, as far as it can be tried with no engine."""

import re
import shutil
import subprocess
import sys
import tomllib
import zipfile

from gateway import __version__
from tests.deploy.tools import CHART, image_setting, tool
from tests.support.process import ROOT

DOCKERFILE = ROOT / "deploy/Dockerfile"


def test_hadolint_finds_nothing():
    done = tool("hadolint", "--failure-threshold", "style", DOCKERFILE)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_build_context_is_enough_for_the_whole_package(tmp_path):
    lines = (ROOT / ".dockerignore").read_text().splitlines()
    for name in (line[1:] for line in lines if line.startswith("!")):
        copy = shutil.copytree if (ROOT / name).is_dir() else shutil.copy
        copy(ROOT / name, tmp_path / name)
    assert (tmp_path / re.search(r"--constraint (\S+)", DOCKERFILE.read_text())[1]).exists()
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel"]
    subprocess.run(build, cwd=tmp_path, check=True, capture_output=True, timeout=90)
    (wheel,) = tmp_path.glob("dist/*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {"gateway/cli/run.py", "gateway/admin/page.css"} <= set(archive.namelist())


def test_the_image_has_every_extra():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    assert set(re.search(r'"\.\[(.*)\]"', DOCKERFILE.read_text())[1].split(",")) == set(extras)


def test_the_chart_and_the_manifests_name_the_images_version_and_user():
    uid = image_setting("USER").partition(":")[0]
    plain = (ROOT / "deploy/kubernetes/deployment.yaml").read_text()
    assert f'appVersion: "{__version__}"' in (CHART / "Chart.yaml").read_text()
    assert f"image: chaingate:{__version__}\n" in plain
    assert f"runAsUser: {uid}" in plain
    assert f"runAsUser: {uid}" in (CHART / "values.yaml").read_text()
