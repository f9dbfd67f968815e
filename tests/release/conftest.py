import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.conftest import require

RELEASES = ["f798b26"]
REPOSITORY = Path(__file__).parents[2]


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory):
    """The `bin` folder of an environment in which a released commit is installed."""
    commit, folder = request.param, tmp_path_factory.mktemp("release")
    archive, environment = folder / "source.tar", folder / "environment"
    exported = subprocess.run(["git", "archive", "-o", archive, commit], cwd=REPOSITORY)
    require(exported.returncode == 0, f"commit {commit} in the git history")
    venv.create(environment, symlinks=True)
    # It borrows the libraries that are installed already, and pip adds any that we have dropped.
    libraries = Path(sysconfig.get_path("purelib", vars={"base": environment}))
    (libraries / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = environment / "bin" / "python"
    install = ["install", "--quiet", "--no-build-isolation", archive]
    subprocess.run([sys.executable, "-m", "pip", "--python", python, *install], check=True)
    where = "import lowtide_aggregator, lowtide_edge; print(lowtide_aggregator, lowtide_edge)"
    assert subprocess.check_output([python, "-c", where], text=True).count(str(libraries)) == 2
    return python.parent
