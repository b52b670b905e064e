"""Installed outside the checkout, the service runs, even from a folder with its own `api` package."""

import shutil
import site
import subprocess
import sys
import venv

import pytest

from tests.support.allocators import Allocator, option
from tests.support.paths import ROOT
from tests.support.service import Service

SOURCES = ("allotment", "api", "service", "storage", "pyproject.toml", "README.md", "LICENSE")


def run(*command, cwd=None):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def built_wheel(folder):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


def git_url(folder):
    for name in SOURCES:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, folder / name)
    shutil.copy(ROOT / ".gitignore", folder)
    run("git", "init", cwd=folder)
    run("git", "add", ".", cwd=folder)
    run(
        "git", "-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "-m", "copy", cwd=folder
    )
    return f"git+{folder.as_uri()}"


@pytest.mark.parametrize(("source", "launch"), [(built_wheel, "allotment"), (git_url, "python -m allotment")])
def test_an_installed_copy_serves_with_two_workers(tmp_path, source, launch):
    home, packaged, environment = (tmp_path / name for name in ("home", "packaged", "environment"))
    packaged.mkdir()
    venv.create(environment)
    python = environment / "bin/python"
    # Borrow the dependencies, so that nothing is fetched. The checkout's own .pth file is not followed.
    (next(environment.glob("lib/*/site-packages")) / "borrowed.pth").write_text(
        "\n".join(site.getsitepackages())
    )
    run(
        python,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "-I",
        source(packaged),
    )
    assert run(python, "-c", "import storage; print(storage.__file__)", cwd=tmp_path).startswith(
        str(environment)
    )
    for name in ("api", "service", "storage"):
        (home / name).mkdir(parents=True)
        (home / name / "__init__.py").write_text("raise SystemExit('imported the wrong package')")

    program, *arguments = launch.split()
    with Service(home, None, "--workers", 2, program=[environment / "bin" / program, *arguments]) as service:
        allocator = Allocator(service.http).create({"a": 1}).unpriced()
        assert [allocator.decide(option(a=1))["reason"] for _ in range(2)] == ["chosen", "exhausted"]
        assert service.http.get("/").status_code == service.http.get("/docs").status_code == 200
        assert service.stop() == 0
    assert "wrong package" not in service.log_file.read_text()
