"""Tokens, links, webhooks, mirrors and watches do only what their person may do now."""

import pytest

from harness.gateway import DEV_AUTH, OWNER, PEOPLE, Gateway
from harness.git_servers import TOKEN, https_server
from harness.machine import wait_for
from harness.oauth import App
from harness.people import passed_the_gate
from harness.protection import INSIDER, OUTSIDER, PAY, SECRET, RuledWiki
from harness.repositories import git
from harness.tls import CA
from harness.visitor import Visitor, is_allowed

AUTH = f"{DEV_AUTH}\npause_after_days = 30"
SCIM_KEY = "a-scim-key-for-tests"
#: Each test has a leaver of its own.
PAUSED, UNGROUPED, UNLINKED, DEMOTED, AWAY = PEOPLE[10:15]


@pytest.fixture(scope="module")
def gateway(tmp_path_factory, mailbox):
    folder = tmp_path_factory.mktemp("gateway")
    CA.cert_pem.write_to_path(folder / "root.pem")
    tables = mailbox.table("gather_seconds = 1") + "[mirror]\nquiet_seconds = 0\n"
    tables += '[outbound]\nallow = ["127.0.0.1"]\nca_file = "root.pem"'
    gateway = Gateway(folder, auth=AUTH, tables=tables, env={"OTTERGATE_SCIM_KEY": SCIM_KEY})
    gateway.tables = tables
    yield gateway.start()
    gateway.stop()


@pytest.fixture
def wiki(gateway):
    wiki = RuledWiki.create(gateway, "private")
    wiki.hide(pages={"HR/Pay": PAY})
    wiki.commit({"hr/pay/sheet.txt": SECRET})
    return wiki


def make(wiki, who, kind, **body):
    return wiki.manager(who).post(f"{wiki.route}/{kind}", json=body).raise_for_status().json()


def as_an_owner(wiki, who):
    """Returns a function that says whether their token works, and whether their link does."""
    wiki.cli("grant", who, "owner", "--no-mail")
    token, link = (
        make(wiki, who, "tokens")["token"],
        make(wiki, who, "shares", page="HR/Pay")["link"],
    )

    def what_works():
        shows = SECRET in wiki.anonymous().open(link).text
        assert any(one["works"] for one in wiki.links()) == shows
        return passed_the_gate(wiki.rest(token).get("/pages/HR/Pay")), shows

    assert what_works() == (True, True)
    return what_works


def pause(gateway, who):
    gateway.sql("UPDATE identities SET proved_at = proved_at - 31 * 86400 WHERE email = ?", who)


def test_a_link_pauses_with_its_maker(gateway, wiki):
    what_works = as_an_owner(wiki, PAUSED)
    pause(gateway, PAUSED)
    assert what_works() == (False, False)
    gateway.sign_in(PAUSED)
    assert what_works() == (True, True)
    gateway.cli("user", "disable", PAUSED)
    assert what_works() == (False, False)


def test_a_consent_and_a_watch_pause_with_their_person(gateway, mailbox):
    wiki = RuledWiki.create(gateway, "private")
    wiki.cli("grant", AWAY, "editor", "--no-mail")
    client = wiki.rest(App(wiki).connect(AWAY)["access_token"])
    for who in (AWAY, OUTSIDER):
        wiki.manager(who).post("/api/me/watches", json={"wiki": wiki.slug}).raise_for_status()
    assert client.get("/pages").is_success

    pause(gateway, AWAY)
    refused = client.get("/pages")
    assert (refused.status_code, "Paused" in refused.json()["error"]) == (401, True)
    # The second letter to the other watcher shows that the first change has been dealt with.
    for page in ("First", "Second"):
        wiki.write({page: "News."})
        assert f"{wiki.url}/{page}" in mailbox.take(OUTSIDER).text
    assert AWAY not in mailbox.settled(gateway)


def test_a_link_stops_when_its_maker_leaves_the_group_that_admitted_them(gateway, wiki):
    what_works = as_an_owner(wiki, UNGROUPED)
    scim = Visitor(f"{gateway.url}/scim/v2", headers={"Authorization": f"Bearer {SCIM_KEY}"})
    core = "urn:ietf:params:scim:schemas:core:2.0"
    user = scim.post("/Users", json={"schemas": [f"{core}:User"], "userName": UNGROUPED}).json()
    group = {"schemas": [f"{core}:Group"], "displayName": "employees"}
    made = scim.post("/Groups", json=group | {"members": [{"value": user["id"]}]}).json()
    gateway.configure(auth=AUTH.replace(UNGROUPED, "group:employees"), tables=gateway.tables)
    assert gateway.reload() is None
    assert what_works() == (True, True)
    scim.put(f"/Groups/{made['id']}", json=group | {"members": []}).raise_for_status()
    assert what_works() == (False, False)


def test_unlinking_ends_a_persons_tokens_links_webhooks_and_mirror(gateway, wiki, tmp_path):
    what_works, owner = as_an_owner(wiki, UNLINKED), wiki.manager(OWNER)
    git(tmp_path, "init", "--bare", "--initial-branch=main", "remote.git")

    def mirror_is(state):
        return owner.get(f"{wiki.route}/mirror").json()["mirror"]["state"] == state

    with https_server(tmp_path) as server:
        url = f"https://git.localhost:{server.port}"
        mirror = {"url": f"{url}/remote.git", "token": TOKEN}
        wiki.manager(UNLINKED).put(f"{wiki.route}/mirror", json=mirror).raise_for_status()
        wait_for(lambda: mirror_is("in_step"), "the first push")
        for who, name in [(UNLINKED, "theirs"), (OWNER, "ours")]:
            make(wiki, who, "webhooks", url=f"{url}/{name}")
        head = wiki.head()
        gateway.cli("user", "unlink", UNLINKED)
        assert what_works() == (False, False)
        # Whoever next proves the address inherits none of them.
        gateway.sign_in(UNLINKED)
        assert what_works() == (False, False)
        wiki.write({"HR/Pay": "Raised."})
        wait_for(lambda: "/ours" in server.seen, "the other owner's webhook")
        assert owner.get(f"{wiki.route}/mirror").json()["mirror"] is None
        assert len(owner.get(f"{wiki.route}/webhooks").json()["webhooks"]) == 1
        assert "/theirs" not in server.seen
        assert git(tmp_path / "remote.git", "rev-parse", "main") == head


def test_with_collaborators_tokens_off_a_demoted_owners_token_stops(wiki):
    wiki.cli("grant", DEMOTED, "owner", "--no-mail")
    tokens = {
        "an owner's": make(wiki, OWNER, "tokens")["token"],
        "the operator's for an editor": wiki.token("--user", OUTSIDER),
        "an editor's": make(wiki, INSIDER, "tokens")["token"],
        "a demoted owner's": make(wiki, DEMOTED, "tokens")["token"],
        "the operator's for a demoted owner": wiki.token("--user", DEMOTED),
    }

    def working():
        answers = {name: wiki.rest(token).get("/pages") for name, token in tokens.items()}
        return [name for name, answer in answers.items() if is_allowed(answer, 403)]

    wiki.cli("grant", DEMOTED, "editor", "--no-mail")
    assert working() == list(tokens)
    wiki.cli("wiki set", "--collaborator-tokens", "off")
    assert working() == ["an owner's", "the operator's for an editor"]
    for who in (DEMOTED, INSIDER):
        wiki.cli("grant", who, "owner", "--no-mail")
    assert working() == list(tokens)


def test_a_watcher_is_told_who_pushed_whatever_author_the_commit_names(gateway, wiki, mailbox):
    gateway.cli("user", "add", INSIDER, "--name", "Ivy Pusher")
    clones = {who: wiki.clone(who) for who in (OWNER, INSIDER)}
    wiki.manager(OWNER).post("/api/me/watches", json={"wiki": wiki.slug}).raise_for_status()
    for who, page, author in [
        (OWNER, "own", f"Someone Else <{OUTSIDER}>"),
        (INSIDER, "forged", f"The Watcher <{OWNER}>"),
        (INSIDER, "last", f"Ivy Pusher <{INSIDER}>"),
    ]:
        clones[who].git("pull", "--ff-only")
        clones[who].commit({f"{page}.md": page})
        clones[who].git("commit", "--amend", "--no-edit", "--author", author)
        clones[who].push()
    told = ""
    while f"{wiki.url}/Last" not in told:
        told += mailbox.take(OWNER).text
    assert f"{wiki.url}/Forged" in told
    assert f"{wiki.url}/Own" not in told
    assert [name for name in ("Ivy Pusher", "The Watcher") if name in told] == ["Ivy Pusher"]
