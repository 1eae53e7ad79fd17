import contextlib
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from typer.testing import CliRunner

from tests.footage import small_film, small_scene
from wingtrace import InputError, write_rig
from wingtrace.cli.app import app
from wingtrace.render.shading import Shader
from wingtrace.video.writer import write_video

settings.register_profile(
    "repeatable",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("repeatable")


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("WINGTRACE_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("WINGTRACE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"no real data in {folder}; set WINGTRACE_DATA")
    return folder.resolve()


@pytest.fixture(scope="session")
def cases(data):
    """Inputs on which wingtrace once failed. They lie beside the real data."""
    if not (folder := data.parent / "cases").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no cases in {folder}")
    return folder


@pytest.fixture(scope="session")
def opengl():
    try:
        Shader().close()
    except InputError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))


class Command:
    """Runs `wingtrace` in this process."""

    def raw(self, *arguments):
        return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)

    def __call__(self, *arguments):
        result = self.raw(*arguments, "--json")
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    def error(self, *arguments):
        result = self.raw(*arguments)
        assert (result.exit_code, result.stdout) == (2, "")
        return result.stderr


@pytest.fixture
def cli(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command()


@pytest.fixture(scope="session")
def filmed(tmp_path_factory):
    folder, (rig, flock) = tmp_path_factory.mktemp("filmed"), small_scene()
    write_rig(folder / "rig.toml", rig)
    for camera, name in enumerate(rig.names):
        write_video(folder / f"{name}.mp4", small_film(camera), flock.fps, crf=12)
    return folder


@pytest.fixture
def recording(cli, filmed):
    """rig.toml and cam1.mp4 to cam3.mp4 of the small scene, in the working folder."""
    shutil.copytree(filmed, ".", dirs_exist_ok=True)


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The folder in which `wingtrace demo` has run, and its summary."""
    with contextlib.chdir(folder := tmp_path_factory.mktemp("demo")):
        return folder, Command()("demo")


@pytest.fixture(scope="session")
def tracked_once(filmed, tmp_path_factory):
    folder = shutil.copytree(filmed, tmp_path_factory.mktemp("tracked"), dirs_exist_ok=True)
    with contextlib.chdir(folder):
        Command()("track", "cam1.mp4", "cam2.mp4", "cam3.mp4", "--rig", "rig.toml", "-o", "out")
    return folder


@pytest.fixture
def tracked(cli, tracked_once):
    """The `recording`, and its tracks in out/."""
    shutil.copytree(tracked_once, ".", dirs_exist_ok=True)
