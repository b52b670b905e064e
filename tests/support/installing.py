"""The project as users get it: built, and installed into an environment of its own."""

import site
import subprocess
import sys
import venv

from tests.support.paths import ROOT


def run(*command, cwd=None):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def built_wheel(folder, project=ROOT):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, project)
    return next(folder.glob("*.whl"))


def pip(python, command, *arguments):
    """Fetches nothing."""
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check")
    run(python, "-m", "pip", command, *offline, *arguments)


def install(source, environment):
    venv.create(environment)
    python = environment / "bin/python"
    # Borrow the dependencies, so that nothing is fetched. The checkout's own .pth file is not followed.
    borrowed = next(environment.glob("lib/*/site-packages")) / "borrowed.pth"
    borrowed.write_text("\n".join(site.getsitepackages()))
    pip(python, "install", "-I", source)
    found = run(python, "-c", "import storage; print(storage.__file__)", cwd=environment)
    assert found.startswith(str(environment))
    return environment
