"""Installed outside the checkout, the service runs, even from a folder with its own `api` package."""

import shutil
import zipfile

import pytest

from tests.support.allocators import Allocator, option
from tests.support.installing import built_wheel, install, run
from tests.support.paths import ROOT
from tests.support.service import Service

SOURCES = ("allotment", "api", "service", "storage", "pyproject.toml", "README.md", "LICENSE")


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
    home = tmp_path / "home"
    (packaged := tmp_path / "packaged").mkdir()
    environment = install(source(packaged), tmp_path / "environment")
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


def test_the_wheel_holds_every_file_of_the_packages(tmp_path):
    files = [path for name in SOURCES for path in (ROOT / name).rglob("*") if path.is_file()]
    wanted = {path.relative_to(ROOT).as_posix() for path in files if path.suffix != ".pyc"}
    with zipfile.ZipFile(built_wheel(tmp_path)) as wheel:
        assert wanted - set(wheel.namelist()) == set()
