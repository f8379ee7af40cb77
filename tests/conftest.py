import asyncio
import functools
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

pytest.register_assert_rewrite("harness")

from harness.browser import chromium_program, note_requests  # noqa: E402
from harness.fleet import Fleet  # noqa: E402
from harness.gateway import IS_SHARED, Gateway, reused_signing_key  # noqa: E402
from harness.machine import resolve_localhost_subdomains  # noqa: E402
from harness.mail import Mailbox  # noqa: E402
from harness.peers import oidc_provider  # noqa: E402
from harness.upstreams import Echo, serving  # noqa: E402

resolve_localhost_subdomains()
# No test is timed. On a busy machine, a wiki that has to wake takes longer than Playwright's 5 s.
PATIENCE_MS = 60_000
expect.set_options(timeout=PATIENCE_MS)


def pytest_collection_modifyitems(config, items):
    """Each file runs on one worker. The quick ones go last, so that the workers end together."""
    if IS_SHARED:
        left_out = [item for item in items if item.get_closest_marker("one_machine")]
        config.hook.pytest_deselected(items=left_out)
        items[:] = [item for item in items if item not in left_out]
    quick = ("test_access", "test_cli", "test_forwarding", "test_routes", "test_tokens")
    items.sort(key=lambda item: item.path.stem in quick)


def dispose_of(gateway, request):
    """Left to pytest, all the folders would be removed at the end, with every core idle."""
    gateway.stop()
    if not request.session.testsfailed:
        shutil.rmtree(gateway.folder, ignore_errors=True)


@pytest.fixture(scope="module")
def gateway(tmp_path_factory, request):
    """Running, and shared by the tests of a file."""
    gateway = Gateway(tmp_path_factory.mktemp("gateway"))
    yield gateway.start()
    dispose_of(gateway, request)


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """Two gateways on PostgreSQL and S3."""
    with Fleet(tmp_path_factory.mktemp("fleet")).start() as fleet:
        yield fleet


@pytest.fixture
def wiki(gateway):
    return gateway.new_wiki()


@pytest.fixture
def make_gateway(tmp_path_factory, request):
    """Makes gateways that are a test's own, and not yet started. No two of them share a key."""
    made = []

    def make(**options):
        key = functools.partial(reused_signing_key, len(made))
        made.append(Gateway(tmp_path_factory.mktemp("gateway"), signing_key=key, **options))
        return made[-1]

    yield make
    for gateway in made:
        dispose_of(gateway, request)


@pytest.fixture(scope="module")
def echo():
    with serving(Echo) as server:
        yield server


@pytest.fixture(scope="module")
def mailbox():
    with Mailbox().serving() as mailbox:
        yield mailbox


@pytest.fixture(scope="module")
def oidc():
    with oidc_provider() as provider:
        yield provider


@pytest.fixture(scope="session")
def running_chromium():
    """Yields the browser of this test process, and the event loop that Playwright drives it by."""
    program = chromium_program()
    # No name but ours resolves, so that neither Chromium nor a page reaches off this machine.
    rules = "MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE *.localhost, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=program, args=[f"--host-resolver-rules={rules}", "--disable-quic"]
        )
        loop = asyncio.get_running_loop()
        yield browser, loop
        asyncio._set_running_loop(loop)
        browser.close()


@pytest.fixture
def chromium(running_chromium):
    """Playwright leaves its event loop marked as running, which would make `asyncio.run` fail in
    every later test. So the mark is there only during a test that uses the browser."""
    browser, loop = running_chromium
    asyncio._set_running_loop(loop)
    yield browser
    asyncio._set_running_loop(None)


@pytest.fixture
def new_page(chromium):
    """Opens pages, each in a browser profile of its own."""
    contexts = []

    def open_page(**options):
        contexts.append(chromium.new_context(**options))
        contexts[-1].set_default_timeout(PATIENCE_MS)
        return note_requests(contexts[-1].new_page())

    yield open_page
    for context in contexts:
        context.close()


@pytest.fixture
def page(new_page):
    return new_page()
