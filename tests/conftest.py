import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


def require(present, what):
    """A user's machine may lack an outside part. CI may not."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")
    return present


@pytest.fixture(scope="session")
def shared():
    require(SHARED.is_dir(), "the folder ../shared")
    return SHARED


@pytest.fixture(scope="session")
def mosquitto_path():
    search = os.environ.get("PATH", "") + os.pathsep + "/usr/sbin"
    return require(shutil.which("mosquitto", path=search), "Mosquitto")


@pytest.fixture(scope="session")
def chromium_path():
    return require(shutil.which("chromium") or shutil.which("chromium-browser"), "Chromium")
