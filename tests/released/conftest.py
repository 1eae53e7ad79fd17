import os
import shutil
import stat

import pytest

from tests.released.releases import FOLDER, NAMES


@pytest.fixture(scope="session")
def released(data):
    """A folder for each release, read-only. They lie beside the real data."""
    if not NAMES:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no releases in {FOLDER}")
    return FOLDER


@pytest.fixture(scope="session", params=NAMES or ["absent"])
def release(request, released):
    """Each release's folder in turn."""
    return released / request.param


@pytest.fixture(scope="session")
def copy_to(release):
    def copied(folder):
        shutil.copytree(release, folder, dirs_exist_ok=True)
        for path in (folder, *folder.rglob("*")):
            path.chmod(path.stat().st_mode | stat.S_IWUSR)
        return folder

    return copied


@pytest.fixture
def copy(copy_to, tmp_path, monkeypatch):
    """A copy of the release that may be written to, as the working folder."""
    monkeypatch.chdir(copy_to(tmp_path))
    return tmp_path
