"""Every feature through any of several gateways. HAProxy sends each request to the next one."""

import contextlib
import os
import shutil
import signal
import ssl

import jwt
import pytest
from playwright.sync_api import expect

from harness.agents import OFFICIAL_CLIENTS, Clone, tool
from harness.browser import save, visit, write
from harness.embeddings import embedder
from harness.fleet import Fleet, through
from harness.gateway import EDITOR, OWNER, PEOPLE, VIEWER, Wiki
from harness.git_servers import TOKEN, https_server
from harness.machine import wait_for
from harness.oauth import App
from harness.repositories import git, run_git
from harness.tls import CA, HOST, certificate_at, over_https, pebble
from harness.upstreams import Handler, serving
from harness.visitor import Visitor, html


@pytest.fixture(scope="module")
def endpoint():
    with embedder() as endpoint:
        yield endpoint


@pytest.fixture(scope="module")
def fleet(tmp_path_factory, mailbox, endpoint):
    folder = tmp_path_factory.mktemp("fleet")
    CA.cert_pem.write_to_path(folder / "root.pem")
    tables = mailbox.table("gather_seconds = 1") + (
        f'[outbound]\nallow = ["127.0.0.1"]\nca_file = "{folder}/root.pem"\n'
        '[mirror]\nquiet_seconds = 0\n[embeddings]\nmodel = "w"\n[plans.small]\npages = 3\n'
    )
    with Fleet(folder, tables=tables, env=endpoint.env).start() as fleet:
        yield fleet


@pytest.fixture
def gateway(fleet):
    return fleet.first


def on_each(fleet, client):
    return [through(one, client) for one in fleet.gateways]


def test_a_write_by_any_way_holds_on_the_very_next_request_elsewhere(fleet, wiki):
    wiki.commit({"vault.md": "hidden"})
    fleet.first.cli("protect", wiki.slug, "Vault")
    browsers, agents = on_each(fleet, wiki.sign_in(OWNER)), on_each(fleet, wiki.bearer())
    outsiders, clone = on_each(fleet, wiki.sign_in(EDITOR)), Clone(wiki)

    def push(_, text):
        clone.git("pull")
        clone.commit({"page.md": text}).push()

    ways = [
        lambda at, text: browsers[at].save("Page", text),
        lambda at, text: outsiders[at].save("Page", text),
        lambda at, text: agents[at].put("/api/v1/pages/Page", json={"content": text}),
        lambda at, text: tool(agents[at], "append_note", path="Page", content=text),
        push,
    ]
    for number, (way, at) in enumerate((way, at) for way in ways for at in (0, 1)):
        if way is ways[2]:
            agents[1 - at].delete("/api/v1/pages/Page").raise_for_status()
        way(at, text := f"version{number}.")
        for readers in (browsers, outsiders):
            assert all(text in one.get("/Page").text for one in readers[:: 2 * at - 1])
        assert text in agents[1 - at].get("/api/v1/pages/Page").json()["content"]
        assert agents[1 - at].get(f"/api/v1/search?q=version{number}").json()["total"] == 1
    assert [one.get("/Vault").status_code for one in outsiders] == [404, 404]
    content = os.urandom(9 << 20)
    assert browsers[0].upload("Page", "large.bin", content).status_code == 302
    assert browsers[1].get("/Page/large.bin").content == content
    wiki.assert_sound()


def test_a_revocation_holds_on_the_very_next_request_elsewhere(fleet, wiki):
    here, there = fleet.gateways
    owner, at = through(here, here.manager(OWNER)), f"/api/wikis/{wiki.slug}"
    for _ in range(5):
        owner.post(f"{at}/grants", json={"subject": PEOPLE[4], "role": "viewer"}).raise_for_status()
        guest = through(there, wiki.sign_in(PEOPLE[4]))
        assert guest.get("/Home").status_code == 200
        owner.delete(f"{at}/grants/{PEOPLE[4]}").raise_for_status()
        assert guest.get("/Home").status_code == 403

    token, viewer = wiki.token(), wiki.sign_in(VIEWER)
    agent, reader = through(there, wiki.api(token)), through(there, viewer)
    assert (agent.get("/pages").status_code, reader.get("/Home").status_code) == (200, 200)
    owner.delete(f"{at}/tokens/{token.split('_')[1]}").raise_for_status()
    assert agent.get("/pages").status_code == 401
    here.cli("protect", wiki.slug, "Home")
    assert "Welcome" not in reader.get("/Home").text
    through(here, viewer).post(
        "/auth/logout",
        headers={"X-CSRF-Token": viewer.me()["csrf_token"], "Sec-Fetch-Site": "same-origin"},
    )
    assert reader.get("/-/index").status_code == 401


def test_tabs_that_sign_in_together_keep_their_cookies_apart(fleet, wiki):
    for one, other in [fleet.gateways, fleet.gateways[:1] * 2] * 4:
        tabs = [through(gateway, wiki.anonymous()).get("/auth/login") for gateway in (one, other)]
        assert len({name for tab in tabs for name in tab.cookies}) == 2


def test_a_rule_and_a_link_follow_a_rename_on_every_gateway(fleet, wiki):
    api = wiki.api()
    api.put("/pages/Vault", json={"content": "the secret"})
    fleet.gateways[1].cli("protect", wiki.slug, "Vault")
    link = fleet.gateways[1].cli("share", wiki.slug, "Vault")
    viewers = on_each(fleet, wiki.sign_in(VIEWER))
    assert [one.get("/Vault").status_code for one in viewers] == [404, 404]
    through(fleet.first, api).post("/pages/Vault/rename", json={"new_path": "Safe"})
    assert [one.get("/Safe").status_code for one in viewers] == [404, 404]
    assert "the secret" in wiki.anonymous().open(link).text


def test_people_edit_in_chromium_with_drafts_merges_and_preferences(fleet, wiki, page):
    wiki.commit({"plan.md": "first\n\nsecond\n"})
    write(visit(page, wiki, EDITOR, "/Plan"), "third")
    wiki.sign_in(OWNER).save("Plan", "FIRST\n\nsecond\n")
    save(page)
    # That is in a cookie, which one gateway's worker signed and another's read.
    expect(page.locator(".sticky-alerts")).to_contain_text("changed this page while you")
    assert (wiki.repo / "plan.md").read_text() == "FIRST\n\nsecond\nthird\n"

    here, there = on_each(fleet, wiki.sign_in(EDITOR))
    assert here.send_form("/Plan/draft", content="half a thought").is_success
    assert "half a thought" in there.edit("Plan", draft="edit").text
    assert "half a thought" not in through(fleet.first, wiki.sign_in(OWNER)).open("/Plan?edit").text
    there.send_form("/Other/draft", content="stays")
    listed = html(here.open("/-/housekeeping")).select("input[type=checkbox][name]")
    here.send_form("/Another/draft", content="goes")
    assert {one["value"] for one in listed} < {
        one["value"]
        for one in html(there.open("/-/housekeeping")).select("input[type=checkbox][name]")
    }
    for name in ("Other", "Another"):
        there.send_form(f"/{name}/draft/discard")
    form = {"revision": wiki.git("rev-parse", "HEAD"), "editor": "one opening"}
    for editor, text in [(there, "a typo\n"), (here, "mended\n")]:
        assert editor.send_form("/Plan/save", content=text, **form).status_code == 302
    assert fleet.first.sql("SELECT * FROM drafts") == []

    assert all(wiki.slug in one.get("/Home").text for one in (here, there))
    owner = through(fleet.first, wiki.sign_in(OWNER))
    owner.submit(owner.open("/-/admin"), "form:has([name=site_name])", site_name="Another name")
    assert all("Another name" in html(one.get("/Home")).title.text for one in (there, here))


@pytest.mark.parametrize("official", OFFICIAL_CLIENTS)
def test_a_client_signs_in_and_outlasts_a_rotation_of_the_keys(fleet, wiki, official):
    app = App(wiki)
    old = app.connect(EDITOR)
    fleet.gateways[1].cli("keys", "rotate")
    new = app.refresh(old).json()
    kids = [jwt.get_unverified_header(one["access_token"])["kid"] for one in (old, new)]
    assert kids[0] != kids[1]
    for token in (old["access_token"], new["access_token"]):
        assert all(one.get("/pages").is_success for one in on_each(fleet, wiki.api(token)))
    with official(f"{wiki.url}/mcp", new["access_token"]) as (_, call):
        call("write_note", {"path": "Note", "content": "by an agent"})
        assert "by an agent" in str(call("read_note", {"path": "Note"}))
    assert "PRIVATE KEY" not in str(fleet.first.sql("SELECT * FROM keys"))

    last = "SELECT max(name) FROM keys WHERE name LIKE 'signing%'"
    fleet.first.sql(f"DELETE FROM keys WHERE name LIKE 'signing%' AND name != ({last})")
    assert [one.reload() for one in fleet.gateways] == [None, None]
    for token, status in [(old["access_token"], 401), (new["access_token"], 200)]:
        clients = on_each(fleet, wiki.api(token))
        assert [one.get("/pages").status_code for one in clients] == [status] * 2


def test_proposals_quotas_slugs_and_deletion_are_the_platforms(fleet, wiki):
    here, there = fleet.gateways
    proposer = through(here, wiki.api(wiki.token("--role", "contributor")))
    number = proposer.put("/pages/Idea", json={"content": "x"}).json()["proposal"]["id"]
    accept = f"/api/wikis/{wiki.slug}/proposals/{number}/accept"
    managers = on_each(fleet, here.manager(EDITOR))
    assert [one.post(accept, json={}).status_code for one in managers[::-1]] == [200, 409]

    here.cli("wiki", "create", "small", "--owner", PEOPLE[5])
    here.cli("user", "add", PEOPLE[5], "--plan", "small")
    agents = on_each(fleet, Wiki(here, "small").api())
    written = [agents[n % 2].put(f"/pages/P{n}", json={"content": "x"}) for n in range(4)]
    assert [one.status_code for one in written] == [201, 201, 403, 403]

    there.cli("wiki", "rename", wiki.slug, "moved")
    moved = Wiki(here, "moved")
    assert all(one.get("/Idea").is_success for one in on_each(fleet, moved.sign_in(VIEWER)))
    there.cli("wiki", "delete", "moved")
    here.new_wiki(slug="moved")
    assert {one.get("/Idea").status_code for one in on_each(fleet, moved.sign_in(VIEWER))} == {404}
    there.cli("wiki", "restore", "moved", "--as", "back")
    back = Wiki(here, "back").sign_in(VIEWER)
    assert all(one.get("/Idea").is_success for one in on_each(fleet, back))


class Receiver(Handler):
    def answer(self):
        self.server.seen.append(self.read_body())
        self.reply(b"")


def test_mail_webhooks_mirrors_and_embeddings_happen_once(fleet, wiki, mailbox, endpoint, tmp_path):
    gateway, at = fleet.first, f"/api/wikis/{wiki.slug}"
    owner, agents = gateway.manager(OWNER), on_each(fleet, wiki.api())
    git(tmp_path, "init", "--bare", "--initial-branch=main", "remote.git")
    CA.issue_cert("127.0.0.1").configure_cert(tls := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
    mailbox.settled(gateway)
    mailbox.messages.clear()
    with serving(Receiver, tls) as receiver, https_server(tmp_path) as remote:
        owner.post(f"{at}/webhooks", json={"url": receiver.url}).raise_for_status()
        gateway.manager(VIEWER).post("/api/me/watches", json={"wiki": wiki.slug})
        mirror = {"url": f"https://git.localhost:{remote.port}/remote.git", "token": TOKEN}
        owner.put(f"{at}/mirror", json=mirror).raise_for_status()
        gateway.cli("wiki", "set", wiki.slug, "--semantic-search", "on")
        for number, text in enumerate(["Otters eat fish.", "Trains are late."] * 2):
            agents[number % 2].put(f"/pages/Page{number}", json={"content": text})

        head = wiki.git("rev-parse", "HEAD")
        wait_for(lambda: head in run_git(tmp_path / "remote.git", "log").stdout, "the mirror")
        behind = "SELECT 1 FROM watches WHERE told_of != ? UNION SELECT 1 FROM webhooks"
        behind += " WHERE told_of != ? UNION SELECT 1 FROM deliveries WHERE body IS NOT NULL"
        wait_for(lambda: not gateway.sql(behind, head, head), "the notices")
        assert len(receiver.seen) == len(set(receiver.seen)) == 4
        assert set(mailbox.settled(gateway)) == {VIEWER}
        told = "".join(one.text for one in mailbox.messages)
        assert [told.count(f"{wiki.url}/Page{number}") for number in range(4)] == [1] * 4
        owner.delete(f"{at}/mirror").raise_for_status()

    for agent in agents:

        def search(agent=agent):
            found = agent.get("/semantic-search?q=railway").json()
            return not found.get("warnings") and found

        assert "Trains" in wait_for(search, "the vectors")["results"][0]["text"]
    passages = [text for batch in endpoint.seen for text in batch if text != "railway"]
    assert len(passages) == len(set(passages)) == 3


def test_a_start_with_another_model_embeds_the_wikis_that_nobody_asks_for(make_gateway):
    with embedder() as endpoint:
        tables = '[embeddings]\nmodel = "first"'
        gateway = make_gateway(platform=True, tables=tables, env=endpoint.env).start()
        gateway.cli("wiki", "set", gateway.new_wiki().slug, "--semantic-search", "on")
        rests = "SELECT due_at FROM jobs WHERE kind = 'embed' AND claim IS NULL AND due_at > 0"
        due = wait_for(lambda: gateway.sql(f"{rests} + now_ms() + 1e8"), "rest")
        assert endpoint.seen
        endpoint.seen.clear()
        gateway.restart()
        assert gateway.sql(rests) == due
        gateway.configure(tables=tables.replace("first", "second"))
        gateway.restart()
        wait_for(lambda: endpoint.seen, "its pages")


def test_a_mirror_with_nothing_to_do_fetches_no_wiki(fleet, wiki, tmp_path):
    gateway, route = fleet.first, f"/api/wikis/{wiki.slug}/mirror"
    owner = gateway.manager(OWNER)
    git(tmp_path, "init", "--bare", "--initial-branch=main", "remote.git")
    rests = "SELECT 1 FROM jobs WHERE kind = 'mirror' AND claim IS NULL AND due_at > now_ms()"
    with https_server(tmp_path) as remote:
        mirror = {"url": f"https://git.localhost:{remote.port}/remote.git", "token": TOKEN}
        owner.put(route, json=mirror).raise_for_status()
        wait_for(lambda: owner.get(route).json()["mirror"]["state"] == "in_step", "the mirror")
        wait_for(lambda: gateway.sql(f"{rests} AND wiki_id = ?", wiki.stored.id), "it to rest")
        replicas = [Wiki(one, wiki.slug).folder for one in fleet.gateways]
        for folder in replicas:
            shutil.rmtree(folder, ignore_errors=True)
        remote.seen.clear()
        gateway.sql("UPDATE jobs SET due_at = 0 WHERE kind = 'mirror'")
        wait_for(lambda: gateway.sql(f"{rests} AND wiki_id = ?", wiki.stored.id), "another run")
        assert remote.seen
        assert owner.get(route).json()["mirror"]["state"] == "in_step"
        assert [folder.exists() for folder in replicas] == [False, False]
        owner.delete(route).raise_for_status()


def test_a_data_folder_can_be_lost_at_any_time(fleet, wiki):
    gateway = fleet.gateways[1]
    wiki.commit({"vault.md": "hidden"})
    fleet.first.cli("protect", wiki.slug, "Vault")
    people = [through(gateway, wiki.sign_in(who)) for who in (OWNER, EDITOR)]
    api = through(gateway, wiki.api())
    for number, lose in enumerate(
        [gateway.data / "cache", gateway.data, gateway.data / "cache/wikis"]
    ):
        for person in people:
            assert person.save("Page", f"text{number}").status_code == 302
        assert f"text{number}" in api.get("/pages/Page").text
        gateway.process.send_signal(signal.SIGSTOP)
        shutil.rmtree(lose)
        gateway.process.send_signal(signal.SIGCONT)
        assert all(f"text{number}" in one.get("/Page/source").text for one in people)


def test_one_certificate_is_ordered_whichever_gateway_the_authority_checks(tmp_path, oidc):
    with Fleet(tmp_path, 3) as fleet, contextlib.ExitStack() as authority:
        keys, trust = authority.enter_context(pebble(tmp_path, fleet.port))
        for gateway in fleet.gateways:
            over_https(gateway, oidc, f"[tls]\n{keys}", port=fleet.port)
            (gateway.folder / "company.secret").write_bytes(
                (fleet.first.folder / "company.secret").read_bytes()
            )
            gateway.config.write_text(
                fleet.first.config.read_text().replace(f":{fleet.first.port}", f":{gateway.port}")
            )
        fleet.start("tcp")
        wiki = fleet.first.new_wiki()
        for name in [HOST, f"{wiki.slug}.{HOST}"]:
            assert len({certificate_at(one.port, name, trust) for one in fleet.gateways}) == 1
        wait_for(lambda: len(fleet.events("got a certificate")) == 2, "two orders, and no more")
        with fleet.first.database.cut():
            assert (
                Visitor(f"https://{HOST}:{fleet.first.port}", trust).get("/app").status_code == 503
            )
        # With no connection kept, each step of the sign-in meets another gateway.
        person = Visitor(wiki.url, trust, headers={"Connection": "close"})
        assert oidc.walk(person, person.open("/Home"), oidc.account("editor")).status_code == 200

        # One gateway's failure makes them all pause.
        authority.close()
        late = fleet.first.new_wiki()
        for gateway in fleet.gateways:
            with pytest.raises(ssl.SSLError):
                certificate_at(gateway.port, f"{late.slug}.{HOST}", trust)
    assert len(fleet.events("cannot get a certificate")) == 1
