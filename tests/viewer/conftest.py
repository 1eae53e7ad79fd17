import os
import shutil
from contextlib import ExitStack
from pathlib import Path
from threading import Thread

import pytest
from playwright.sync_api import sync_playwright

from tests.viewer.pages import Page
from wingtrace.api.footage import RigFile
from wingtrace.api.overlay_inputs import Footage
from wingtrace.viewer.answers import Answers
from wingtrace.viewer.contents import ViewJob, open_contents
from wingtrace.viewer.server import Server
from wingtrace.viewer.store import Store


@pytest.fixture
def answering(cli):
    """Opens files of the working folder as `wingtrace view` does, without a server."""
    with ExitStack() as stack:

        def opened(*inputs, rig=None, tracks=(), offsets=(), **options):
            paths, files = list(map(Path, inputs)), list(map(Path, tracks))
            footage = Footage(paths, files, rig and RigFile(Path(rig)), offsets=offsets)
            contents = open_contents(stack, ViewJob(footage, **options))
            return Answers(contents, Store(contents))

        yield opened


@pytest.fixture
def serving(answering):
    """The same with a server; gives its address."""
    with ExitStack() as stack:

        def served(*inputs, **options):
            server = Server(answering(*inputs, **options))
            (thread := Thread(target=server.run)).start()
            stack.callback(thread.join)
            stack.callback(server.stop)
            return server.address

        yield served


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("there is no Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=chromium, args=["--enable-unsafe-swiftshader"]
        )


@pytest.fixture
def visit(serving, browser):
    """Opens an address in a new tab. No tab may throw, or ask anything of another server."""
    pages = []

    def opened(address, **options):
        pages.append(Page(browser, address, **options))
        return pages[-1]

    yield opened
    for page in pages:
        page.tab.context.close()
    assert [fault for page in pages for fault in page.faults] == []
