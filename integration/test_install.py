"""The last commit installs from wheels alone, and works outside the checkout. Run by `make test-install`."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run("git", "clone", "-q", ROOT, "source", cwd=folder)
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "./source", cwd=folder)
    (built,) = folder.glob("dbce-*-py3-none-any.whl")
    return built


def test_the_wheel_holds_the_two_packages_whole_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert {"dbce_envs/py.typed", "dbce_solver/py.typed"} <= shipped
    assert shipped == set(run("git", "ls-files", "dbce_envs", "dbce_solver", cwd=wheel.parent / "source").split())


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_a_fresh_install_solves_a_game(origin, wheel, tmp_path):
    python, dbce = tmp_path / "venv/bin/python", tmp_path / "venv/bin/dbce"
    package = wheel if origin == "wheel" else f"git+{ROOT.as_uri()}"
    run(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    run(python, "-m", "pip", "install", "--only-binary=:all:", "--no-compile", package, cwd=tmp_path)

    location = run(python, "-c", "import dbce_envs; print(dbce_envs.__file__)", cwd=tmp_path)
    assert Path(location.strip()).resolve().is_relative_to(tmp_path.resolve())
    assert "optimal" in run(dbce, "solve", "hunters", "--task", "safety", cwd=tmp_path).lower()
    result = json.loads(run(dbce, "solve", "hunters", "--task", "safety", "--json", cwd=tmp_path))
    assert (result["status"], result["error"]) == ("optimal", pytest.approx(0.5, abs=1e-3))
