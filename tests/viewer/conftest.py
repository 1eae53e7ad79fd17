import os
import shutil
from contextlib import ExitStack

import pytest
from playwright.sync_api import sync_playwright

from tests.viewer.pages import Page
from wingtrace import view
from wingtrace.api.options.viewing import ViewOptions
from wingtrace.viewer.routes import Routes
from wingtrace.viewer.session import Session
from wingtrace.viewer.store import LabelStore


@pytest.fixture
def answering(cli):
    """Opens files of the working folder as `wingtrace view` does, without a server."""
    with ExitStack() as stack:

        def opened(*inputs, **options):
            session = Session(stack, ViewOptions(inputs, **options))
            return Routes(session, LabelStore(session))

        yield opened


@pytest.fixture
def serving(cli):
    """The same with a server; gives its address."""
    with ExitStack() as stack:

        def served(*inputs, **options):
            return stack.enter_context(view(inputs, browser=False, **options)).url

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
