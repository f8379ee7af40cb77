"""The git mirror, against real git servers."""

import contextlib
import itertools
import os
import tarfile
import threading
import time

import pytest
from playwright.sync_api import expect

from harness.agents import Clone
from harness.gateway import EDITOR, OPERATOR, OWNER, Gateway, Wiki
from harness.git_servers import TOKEN, https_server, make_key, ssh_server
from harness.machine import free_port, wait_for
from harness.released import RELEASES
from harness.repositories import git, run_git
from harness.tls import CA

TABLES = """[mirror]
ca_file = "root.pem"
pull_seconds = 1
quiet_seconds = 0
[outbound]
allow = ["127.0.0.1"]
"""


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    gateway = Gateway(tmp_path_factory.mktemp("gateway"), tables=TABLES)
    CA.cert_pem.write_to_path(gateway.folder / "root.pem")
    yield gateway.start()
    gateway.stop()
    assert TOKEN not in gateway.log()
    assert "PRIVATE KEY" not in gateway.log()


@pytest.fixture
def reconfigure(gateway):
    def change(tables=TABLES, top=""):
        gateway.configure(top, tables=tables)
        assert gateway.reload() is None

    yield change
    change()


class Mirror:
    """A wiki's mirror as its owner sees it, and the repository at the other end."""

    def __init__(self, wiki, folder):
        self.wiki, self.owner = wiki, wiki.gateway.manager(OWNER)
        self.route, self.bare = f"/api/wikis/{wiki.slug}/mirror", folder / "remote.git"
        git(folder, "init", "--bare", "--initial-branch=main", self.bare)

    def set(self, **fields):
        return self.owner.put(self.route, json={"url": self.url} | fields)

    def reaches(self, state, words=""):
        def is_there():
            self.last = self.owner.get(self.route).json()["mirror"]
            return self.last["state"] == state and words in self.last["message"]

        try:
            wait_for(is_there, f"{state}: {words}")
        except AssertionError as error:
            raise AssertionError(self.last) from error

    def is_in_step(self, branch="main"):
        theirs = run_git(self.bare, "rev-parse", branch).stdout.strip()
        return theirs == self.wiki.git("rev-parse", "HEAD")

    def clone(self):
        clone = Clone(self.wiki)
        clone.git("remote", "set-url", "origin", self.bare)
        return clone


@pytest.fixture
def mirror(wiki, tmp_path):
    mirror = Mirror(wiki, tmp_path)
    with https_server(tmp_path) as mirror.server:
        mirror.url = f"https://git.localhost:{mirror.server.port}/remote.git"
        yield mirror
        wiki.gateway.manager(OPERATOR).delete(mirror.route)


def test_changes_are_pushed_with_retries_and_the_token_is_never_shown(gateway, wiki, mirror):
    assert mirror.owner.get(mirror.route).json() == {"mirror": None}
    assert mirror.set(token="wrong").is_success
    mirror.reaches("failed", "the remote refused the token")
    answers = [mirror.set(token=TOKEN)]
    mirror.reaches("in_step", "Pushed")
    assert mirror.is_in_step()
    # No setting of the wiki's reaches the git that has the token.
    wiki.git("config", "url.https://git.localhost:1/.insteadOf", "https://")
    assert wiki.sign_in(EDITOR).save("Page", "text").status_code == 302
    wait_for(mirror.is_in_step, "the save to be pushed")

    def echo(request):
        said = f"<b>busy</b> {request.headers['Authorization']} {TOKEN}"
        request.reply(said.encode(), 503, [("Content-Type", "text/plain")])

    mirror.server.fault = echo
    assert wiki.api().put("/pages/Later", json={"content": "text"}).status_code == 201
    mirror.reaches("failed", "<b>busy</b> Basic … …")
    answers += [mirror.owner.open(f"/app/wikis/{wiki.slug}/{page}") for page in ("mirror", "audit")]
    assert "<b>" not in answers[1].text
    gateway.restart()
    mirror.server.fault = None
    wait_for(mirror.is_in_step, "a retry")

    answers.append(mirror.set(branch="copy"))
    wait_for(lambda: mirror.is_in_step("copy"), "the token that was kept to work")
    elsewhere = mirror.owner.put(mirror.route, json={"url": mirror.url + "2"})
    assert "needs a token" in elsewhere.json()["hint"]
    assert all(one.is_success and TOKEN not in one.text for one in answers)
    files = [file for file in wiki.folder.rglob("*") if file.is_file()]
    assert all(TOKEN.encode() not in file.read_bytes() for file in files)
    assert mirror.owner.delete(mirror.route).is_success
    assert gateway.sql("SELECT * FROM mirrors") == []
    wait_for(lambda: not list(gateway.data.glob("run/mirror-*")), "its folder to be removed")


def holds(gateway, secret):
    return secret.encode() in gateway.database_bytes()


@pytest.mark.one_machine
def test_a_token_in_the_address_is_kept_as_the_secret_and_encrypted(gateway, wiki, mirror):
    with_token = mirror.url.replace("://", f"://{TOKEN}@")
    for fields in [{"url": with_token}, {"url": with_token, "token": TOKEN}, {}]:
        assert mirror.set(**fields).json()["mirror"]["url"] == mirror.url
        mirror.reaches("in_step")
    named = mirror.url.replace("://", "://oauth2@")
    assert mirror.set(url=named, token=TOKEN).json()["mirror"]["url"] == named
    mirror.reaches("in_step")
    long_name = mirror.url.replace("://", "://x-bitbucket-api-token-auth@")
    for fields in [{"url": long_name, "token": TOKEN}, {"url": long_name}, {"token": TOKEN}]:
        assert mirror.set(**fields).json()["mirror"]["url"] == mirror.url
        mirror.reaches("in_step")
    assert not holds(gateway, TOKEN)

    (gateway.data / "keys/secrets.key").unlink()
    assert mirror.owner.post(f"{mirror.route}/run").is_success
    mirror.reaches("failed", "cannot decrypt its secret")
    assert mirror.set(token=TOKEN).is_success
    mirror.reaches("in_step")


@pytest.mark.one_machine
def test_secrets_that_a_release_stored_are_encrypted_and_still_work(make_gateway, tmp_path):
    gateway = make_gateway(tables=TABLES)
    CA.cert_pem.write_to_path(gateway.folder / "root.pem")
    with tarfile.open(RELEASES[0] / "data.tar.gz") as data:
        data.extractall(gateway.folder)
    with https_server(tmp_path) as server:
        url = f"https://git.localhost:{server.port}/remote.git"
        stored = url.replace("://", f"://{TOKEN}@")
        gateway.sql("UPDATE mirrors SET url = ?, secret = ?, branch = NULL", stored, TOKEN)
        detail = f"Set a mirror to {stored}"
        gateway.sql(
            "UPDATE audit SET detail = ?, at = ? WHERE action = 'mirror.set'", detail, 2**31
        )
        # A backup migrates its own copy, and must not seal that with a key that it then drops.
        gateway.cli("backup", tmp_path / "backup.tar.gz")
        restored = make_gateway(tables=TABLES)
        CA.cert_pem.write_to_path(restored.folder / "root.pem")
        restored.cli("restore", tmp_path / "backup.tar.gz", "--keep-credentials")
        for one in (gateway, restored):
            mirror = Mirror(Wiki(one.start(), "team"), tmp_path)
            mirror.reaches("in_step")
            assert (mirror.last["url"], holds(one, TOKEN)) == (url, False)
            assert f"Set a mirror to {url}" in mirror.owner.get("/api/wikis/team/audit").text


def test_the_hosts_own_words_are_shown_and_logged_whole(gateway, mirror):
    said = f"Your token {TOKEN} has expired. {'Read on. ' * 200}Renew it in Settings.".encode()
    headers = [("Content-Type", "text/plain"), ("WWW-Authenticate", 'Basic realm="git"')]
    mirror.server.fault = lambda request: request.reply(said, 401, headers)
    assert mirror.set(token=TOKEN).is_success
    mirror.reaches("failed", "refused the token. git said: remote: Your token … has expired")
    wait_for(lambda: "Renew it in Settings" in gateway.log(), "the log")


def test_writes_that_come_close_together_share_a_push(wiki, mirror, reconfigure):
    def write(number):
        assert wiki.api(token).put(f"/pages/P{number}", json={"content": "text"}).is_success

    token = wiki.token()
    reconfigure(TABLES.replace("quiet_seconds = 0", "quiet_seconds = 600"))
    assert mirror.set(token=TOKEN).is_success
    mirror.reaches("in_step")
    mirror.server.seen.clear()
    for number in range(12):
        write(number)
    assert mirror.server.seen == []
    reconfigure(TABLES.replace("quiet_seconds = 0", "quiet_seconds = 1"))
    wait_for(mirror.is_in_step, "the push")
    assert mirror.server.seen.count("/remote.git/git-receive-pack") == 1
    # A wiki that is never quiet is pushed all the same.
    pushed, numbers = git(mirror.bare, "rev-parse", "main"), itertools.count(12)

    def has_moved():
        write(next(numbers))
        time.sleep(0.3)
        return git(mirror.bare, "rev-parse", "main") != pushed

    wait_for(has_moved, "a push among the writes")


def test_a_pull_is_fast_forward_only_and_divergence_is_never_forced(wiki, mirror):
    assert mirror.set(token=TOKEN).is_success
    mirror.reaches("in_step")
    other = mirror.clone()
    other.commit({"theirs.md": "from the remote"}).push()
    assert mirror.owner.post(f"{mirror.route}/run").is_success
    mirror.reaches("diverged", "Switch on pulling")
    assert mirror.set(pull=True).is_success
    mirror.reaches("in_step", "Pulled")
    assert "from the remote" in wiki.sign_in(EDITOR).get("/Theirs").text
    other.commit({"again.md": "text"}).push()
    wait_for(mirror.is_in_step, "the next pull")

    mirror.server.fault = lambda request: request.reply(b"", 503)
    mirror.reaches("failed")
    other.commit({"theirs.md": "changed there"}).push()
    assert wiki.api().put("/pages/Ours", json={"content": "text"}).status_code == 201
    before = wiki.git("rev-parse", "HEAD"), git(mirror.bare, "rev-parse", "main")
    mirror.server.fault = None
    mirror.reaches("diverged", "each have commits")
    assert (wiki.git("rev-parse", "HEAD"), git(mirror.bare, "rev-parse", "main")) == before

    merging = Clone(wiki)
    merging.git("pull", "--no-rebase", mirror.bare, "main")
    merging.push()
    wait_for(mirror.is_in_step, "the merge to be pushed")
    wiki.assert_sound()


def test_an_untouched_wiki_pulls_a_history_of_its_own(wiki, mirror):
    other = mirror.clone()
    other.git("checkout", "--orphan", "own")
    other.commit({"theirs.md": "text", "Capital.md": "text"}).push("origin", "HEAD:main")
    assert mirror.set(token=TOKEN, pull=True).is_success
    mirror.reaches("in_step", 'does not show "Capital.md"')
    assert mirror.is_in_step()
    wiki.assert_sound()


def test_a_pull_passes_the_checks_of_a_push(wiki, mirror, reconfigure):
    reconfigure(
        f"{TABLES}[plans.free]\npages = 2\n[limits]\nupload_mib = 1", 'default_plan = "free"'
    )
    assert mirror.set(token=TOKEN, pull=True).is_success
    mirror.reaches("in_step")
    head, other = wiki.git("rev-parse", "HEAD"), mirror.clone()
    (other.path / "out.md").symlink_to("../../../ottergate.db")
    for files, state, cause in [
        ({}, "refused", "points outside the wiki"),
        ({".gitattributes": "* filter=x"}, "refused", ".gitattributes"),
        ({"a.md": "a", "b.md": "b"}, "refused", "allows 2 pages"),
        ({"large.bin": os.urandom(2 << 20)}, "failed", "more than limits.upload_mib"),
    ]:
        other.commit(files).push("--force")
        mirror.reaches(state, cause)
        other.git("reset", "--hard", head)
    assert wiki.git("rev-parse", "HEAD") == head
    wiki.assert_sound()


def test_a_pull_that_is_under_way_ends_with_its_mirror(gateway, wiki, mirror):
    assert mirror.set(token=TOKEN).is_success
    mirror.reaches("in_step")
    mirror.clone().commit({"late.md": "text"}).push()
    asked, removed = threading.Event(), threading.Event()

    def hold(request):
        mirror.server.fault = None
        asked.set()
        removed.wait(60)
        request.answer()

    mirror.server.fault = hold
    assert mirror.set(pull=True).is_success
    assert asked.wait(60)
    assert mirror.owner.delete(mirror.route).is_success
    removed.set()
    wait_for(lambda: not list(gateway.data.glob("run/mirror-*")), "the run to end")
    assert not mirror.is_in_step()


def test_one_persons_slow_remotes_hold_up_nobody_else(gateway, mirror, tmp_path):
    slow_wikis, held, released = [gateway.new_wiki() for _ in range(3)], [], threading.Event()

    def hold(request):
        held.append(request.path)
        released.wait(120)
        # Left open, the connection would keep the owner's next mirror waiting for git's timeout.
        request.close_connection = True

    with https_server(tmp_path) as slow, contextlib.ExitStack() as afterwards:
        afterwards.callback(released.set)
        slow.fault = hold
        remote = {"url": f"https://git.localhost:{slow.port}/remote.git", "token": TOKEN}
        for route in [f"/api/wikis/{wiki.slug}/mirror" for wiki in slow_wikis]:
            assert mirror.owner.put(route, json=remote).is_success
            afterwards.callback(mirror.owner.delete, route)
        wait_for(lambda: len(held) >= 2, "two of the three to be asked")
        gateway.cli("grant", mirror.wiki.slug, EDITOR, "owner")
        mirror.owner = gateway.manager(EDITOR)
        assert mirror.set(token=TOKEN).is_success
        mirror.reaches("in_step")
        assert len(held) == 2


def test_a_remote_of_static_files_is_held_to_the_limit_too(wiki, mirror, reconfigure):
    reconfigure(f"{TABLES}[limits]\nupload_mib = 1")
    files = {f"{number}.bin": os.urandom(900_000) for number in range(12)}
    mirror.clone().commit(files).push()
    git(mirror.bare, "update-server-info")

    def serve(request):
        file = mirror.bare.parent / request.path[1:].partition("?")[0]
        # As over a network: the gateway looks at the size a few times a second.
        time.sleep(0.1)
        with contextlib.suppress(OSError):
            request.reply(*[file.read_bytes()] if file.is_file() else [b"", 404])

    mirror.server.fault = serve
    assert mirror.set(token=TOKEN, pull=True).is_success
    mirror.reaches("failed", "more than limits.upload_mib")


def test_only_https_and_ssh_to_permitted_addresses_are_remotes(gateway, mirror, reconfigure):
    port = mirror.server.port
    for url in [
        f"http://127.0.0.1:{port}/a.git", f"git://127.0.0.1:{port}/a.git", str(mirror.bare),
        f"file://{mirror.bare}", "ext::true", f"https://me:{TOKEN}@git.localhost:{port}/a.git",
        f"https://127.0.0.2:{port}/a.git", f"ssh://git@127.0.0.2:{port}/a.git",
        f"https://[::ffff:127.0.0.2]:{port}/a.git", f"https://0x7f.2:{port}/a.git",
    ]:  # fmt: skip
        refused = mirror.owner.put(mirror.route, json={"url": url, "token": TOKEN})
        assert (refused.status_code, TOKEN in refused.text) == (422, False), url
    for fields in [{"token": "two words"}, {"token": TOKEN, "branch": "a:b"}, {}]:
        assert mirror.set(**fields).status_code == 422
    assert mirror.server.seen == []

    mirror.server.fault = lambda request: request.reply(b"", 302, [("Location", "/other.git")])
    assert mirror.set(token=TOKEN).is_success
    mirror.reaches("failed", "the remote redirects")
    assert not any("other" in path for path in mirror.server.seen)
    reconfigure(TABLES.replace('ca_file = "root.pem"', ""))
    mirror.reaches("failed", "certificate")
    # The address is judged at every run.
    reconfigure(TABLES.replace('"127.0.0.1"', ""))
    mirror.reaches("failed", "git.localhost is not a public address")


def test_it_runs_only_on_a_plan_that_has_it_and_for_one_who_is_an_owner(wiki, mirror, reconfigure):
    gateway, body = wiki.gateway, {"url": mirror.url, "token": TOKEN}
    assert gateway.manager(OPERATOR).put(mirror.route, json=body).status_code == 403
    reconfigure(f"{TABLES}[plans.free]\ngit_push = false", 'default_plan = "free"')
    assert "git push" in mirror.set(token=TOKEN, pull=True).json()["error"]
    assert mirror.set(token=TOKEN).is_success
    mirror.reaches("in_step")
    reconfigure(f"{TABLES}[plans.free]\ngit_mirror = false", 'default_plan = "free"')
    mirror.reaches("paused", "does not include a git mirror")
    assert mirror.set().status_code == 403

    reconfigure()
    mirror.reaches("in_step")
    gateway.cli("grant", wiki.slug, EDITOR, "owner")
    gateway.cli("revoke", wiki.slug, OWNER)
    mirror.owner = gateway.manager(EDITOR)
    assert wiki.sign_in(EDITOR).save("Page", "not for them").status_code == 302
    mirror.reaches("paused", "no longer an owner")
    assert not mirror.is_in_step()
    assert mirror.set().is_success
    wait_for(mirror.is_in_step, "the new owner's push")
    gateway.cli("wiki", "delete", wiki.slug)
    assert gateway.sql("SELECT * FROM mirrors") == []


def test_an_owner_sets_up_ssh_in_the_dashboard(gateway, wiki, tmp_path, page):
    mirror, port, fingerprint = Mirror(wiki, tmp_path), free_port(), make_key(tmp_path / "host")
    with ssh_server(tmp_path, tmp_path / "host", port) as server:
        mirror.url = f"{server}{mirror.bare}"
        page.goto(f"{gateway.url}/app/wikis/{wiki.slug}/mirror")
        page.get_by_role("button", name=OWNER).click()
        page.get_by_label("Address").fill(mirror.url)
        page.get_by_label("Also pull").check()
        page.get_by_role("button", name="Save").click()
        expect(page.locator(".notice")).to_contain_text(fingerprint)
        page.screenshot(path=gateway.folder / "mirror-new.png", full_page=True)
        assert mirror.set(host_key=make_key(tmp_path / "impostor")).status_code == 422
        page.get_by_label("Host key").fill(fingerprint)
        page.get_by_role("button", name="Save").click()
        key = page.locator(".copy code").inner_text()
        mirror.reaches("failed", "refused the deploy key")

        (tmp_path / "authorized_keys").write_text(key)
        page.get_by_role("button", name="Run now").click()
        mirror.reaches("in_step")
        assert mirror.is_in_step()
        mirror.clone().commit({"theirs.md": "text"}).push()
        mirror.reaches("in_step", "Pulled")
        page.goto(f"{gateway.url}/app/wikis/{wiki.slug}/mirror")
        expect(page.locator("section .tag")).to_have_text("in step")
        page.screenshot(path=gateway.folder / "mirror.png", full_page=True)
        assert "PRIVATE" not in page.content() + str(mirror.last)
        line = (tmp_path / "host.pub").read_text()
        kept = mirror.set(host_key=line).json()["mirror"]
        assert (kept["deploy_key"], kept["host_key"]) == (key, fingerprint)

    with ssh_server(tmp_path, tmp_path / "impostor", port):
        assert wiki.api().put("/pages/Private", json={"content": "text"}).status_code == 201
        mirror.reaches("failed", "host key is not the one that was pinned")
        assert not mirror.is_in_step()
    page.get_by_role("button", name="Remove").click()
    page.locator("#question").get_by_role("button", name="Remove").click()
    expect(page.get_by_role("heading", name="Mirror this wiki")).to_be_visible()
