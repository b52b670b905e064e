"""Installed outside the checkout, the client works alone, and the service even beside another `api`."""

import os
import shutil
import sys
import zipfile
from importlib.metadata import distribution, distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from tests.support.allocators import Allocator, option
from tests.support.installing import built_wheel, install, pip, run
from tests.support.paths import ROOT
from tests.support.service import Service

PACKAGES = ("allotment", "api", "service", "storage")
CLIENT = ROOT / "packages/client"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the sdist."""
    folder = tmp_path_factory.mktemp("built")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def git_url(tmp_path_factory):
    folder = tmp_path_factory.mktemp("repository")
    for name in (*PACKAGES, "packages"):
        shutil.copytree(ROOT / name, folder / name, symlinks=True)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    run("git", "init", cwd=folder)
    run("git", "add", ".", cwd=folder)
    run(
        "git", "-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "-m", "copy", cwd=folder
    )
    return f"git+{folder.as_uri()}"


@pytest.mark.parametrize(("source", "launch"), [("wheel", "allotment"), ("git_url", "python -m allotment")])
def test_an_installed_copy_serves_with_two_workers(tmp_path, request, source, launch):
    home = tmp_path / "home"
    environment = install(request.getfixturevalue(source), tmp_path / "environment")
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


def test_the_wheel_of_the_sdist_holds_every_file_of_the_packages(wheel):
    wanted = {
        (Path(folder) / name).relative_to(ROOT).as_posix()
        for package in PACKAGES
        for folder, _, names in os.walk(ROOT / package, followlinks=True)
        for name in names
        if not name.endswith(".pyc")
    }
    with zipfile.ZipFile(wheel) as opened:
        assert {name for name in opened.namelist() if ".dist-info/" not in name} == wanted
    assert "allotment/client/routes.py" in wanted


def needed_by(requirements):
    """The installed distributions that these bring, at any depth."""
    found = {}
    for requirement in map(Requirement, requirements or ()):
        if not requirement.marker or requirement.marker.evaluate({"extra": ""}):
            each = distribution(requirement.name)
            found |= {each.name: each} | needed_by(each.requires)
    return found


USES_THE_CLIENT = """
import importlib.util, sys
from allotment_client import ApiError, Client, replies

assert not any(map(importlib.util.find_spec, ("allotment", "numpy", "fastapi")))
with Client(sys.argv[1]) as client:
    assert isinstance(client.ready(), replies.Readiness)
    try:
        client.train("hotel", "bookings.parquet")
    except ModuleNotFoundError as error:
        print(error)
"""


def test_the_client_installs_alone_from_a_git_url_and_brings_few_packages(tmp_path, git_url, service):
    source = f"{git_url}#subdirectory=packages/client"
    pip(sys.executable, "install", "--target", alone := tmp_path / "alone", source)
    (client,) = distributions(path=[str(alone)])
    needed = needed_by(client.requires)
    assert len([client, *needed, "pip", "setuptools"]) <= 12
    for each in needed.values():
        for name in {file.parts[0] for file in each.files} - {"..", "__pycache__"}:
            (alone / name).symlink_to(each.locate_file(name))
    printed = run(sys.executable, "-S", "-c", USES_THE_CLIENT, service.url, cwd=alone)
    assert "allotment convert" in printed
    assert (alone / "allotment_client/py.typed").exists()


def test_the_two_distributions_share_no_file_and_carry_the_same_client(tmp_path, wheel):
    with (
        zipfile.ZipFile(wheel) as server,
        zipfile.ZipFile(built_wheel(tmp_path / "client", CLIENT)) as client,
    ):
        assert not set(server.namelist()) & set(client.namelist())
        own, carried = (
            {name.removeprefix(top): each.read(name) for name in each.namelist() if name.startswith(top)}
            for each, top in ((client, "allotment_client/"), (server, "allotment/client/"))
        )
    assert own == carried != {}
