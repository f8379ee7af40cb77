"""Webhooks, checked by the standard's own library; and mail to those who watch."""

import ssl

import pytest
from playwright.sync_api import expect
from standardwebhooks import Webhook, WebhookVerificationError

from harness.browser import look_at, visit
from harness.gateway import EDITOR, OWNER, STRANGER, VIEWER, Gateway
from harness.machine import wait_for
from harness.tls import CA
from harness.upstreams import Handler, serving


class Receiver(Handler):
    def answer(self):
        self.server.seen.append((self.read_body(), dict(self.headers)))
        status = self.server.statuses.pop(0) if self.server.statuses else 200
        self.reply(b"private words", status, [("Location", "/elsewhere")])


@pytest.fixture(scope="module")
def gateway(tmp_path_factory, mailbox):
    folder = tmp_path_factory.mktemp("gateway")
    CA.cert_pem.write_to_path(folder / "root.pem")
    mail = mailbox.table("gather_seconds = 2\nper_recipient_per_hour = 100")
    gateway = Gateway(
        folder, tables=f'{mail}[outbound]\nallow = ["127.0.0.1"]\nca_file = "root.pem"'
    )
    yield gateway.start()
    gateway.stop()


@pytest.fixture
def wiki(gateway, mailbox):
    wiki = gateway.new_wiki()
    mailbox.settled(gateway)
    mailbox.messages.clear()
    return wiki


@pytest.fixture
def receiver():
    CA.issue_cert("127.0.0.1").configure_cert(tls := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
    with serving(Receiver, tls) as server:
        server.statuses = []
        yield server


def add_hook(wiki, url, who=OWNER):
    return wiki.gateway.manager(who).post(f"/api/wikis/{wiki.slug}/webhooks", json={"url": url})


def hooks(wiki):
    return wiki.gateway.manager(OWNER).get(f"/api/wikis/{wiki.slug}/webhooks").json()["webhooks"]


def test_a_webhook_goes_on_once_its_wiki_is_no_upstream_any_more(gateway, wiki, receiver, echo):
    def write(page):
        assert wiki.api().put(f"/pages/{page}", json={"content": "text"}).status_code == 201
        wait_for(lambda: any(page.encode() in body for body, _ in receiver.seen), "the event")

    add_hook(wiki, receiver.url).raise_for_status()
    write("Before")
    gateway.cli("wiki", "set", wiki.slug, "--upstream", echo.url)
    its_job = "kind = 'notices' AND wiki_id = (SELECT id FROM wikis WHERE slug = ?)"
    gateway.sql(f"UPDATE jobs SET due_at = 0 WHERE {its_job}", wiki.slug)
    wait_for(lambda: not gateway.sql(f"SELECT 1 FROM jobs WHERE {its_job}", wiki.slug), "its end")
    gateway.cli("wiki", "set", wiki.slug, "--no-upstream")
    write("After")


def test_events_are_signed_and_retried_in_order_through_a_restart(gateway, wiki, receiver, page):
    secret = add_hook(wiki, f"{receiver.url}/hidden-part").json()["secret"]
    receiver.statuses = [302]
    wiki.api().put("/pages/Café", json={"content": "x"})
    wait_for(lambda: [one for one in hooks(wiki)[0]["deliveries"] if one["tries"]], "a first try")
    gateway.restart()
    proposer = wiki.api(wiki.token("--role", "contributor"))
    number = proposer.put("/pages/Idea", json={"content": "x"}).json()["proposal"]["id"]
    gateway.manager(EDITOR).post(f"/api/wikis/{wiki.slug}/proposals/{number}/accept", json={})
    wait_for(lambda: len(receiver.seen) == 5, "the events")
    events = [Webhook(secret).verify(*one) for one in receiver.seen]
    assert [one["type"] for one in events[:3]] == ["wiki.changed"] * 2 + ["proposal.created"]
    assert {one["type"] for one in events[3:]} == {"wiki.changed", "proposal.accepted"}
    assert events[0]["data"]["pages"] == [{"path": "Café", "url": f"{wiki.url}/Caf%C3%A9"}]
    assert len({headers["webhook-id"] for _, headers in receiver.seen}) == 4
    with pytest.raises(WebhookVerificationError):
        Webhook(secret).verify(receiver.seen[0][0] + b" ", receiver.seen[0][1])

    visit(page, wiki, OWNER).goto(f"{gateway.url}/app/wikis/{wiki.slug}/webhooks")
    expect(page.locator("main")).to_contain_text("2 tries")
    look_at(page, gateway.folder, "webhooks")
    gateway.flush_log()
    kept = gateway.log() + page.content() + str(gateway.sql("SELECT * FROM webhooks, deliveries"))
    assert not [one for one in (secret[6:], "hidden-part", "private words") if one in kept]


def test_a_webhook_is_an_owners_and_obeys_the_outbound_rule(gateway, wiki, receiver):
    assert add_hook(wiki, receiver.url, EDITOR).status_code == 403
    for url in ("nonsense", "file:///x", receiver.url.replace("https", "ftp")):
        assert add_hook(wiki, url).status_code == 422, url
    gateway.cli("grant", wiki.slug, EDITOR, "owner")
    add_hook(wiki, receiver.url, EDITOR).raise_for_status()
    gateway.cli("grant", wiki.slug, EDITOR, "editor")
    add_hook(wiki, receiver.url).raise_for_status()
    receiver.statuses = [410]
    wiki.api().put("/pages/New", json={"content": "x"})
    wait_for(lambda: all(one["stopped"] for one in hooks(wiki)), "both to stop")
    assert len(receiver.seen) == 1


def test_a_private_address_gets_no_webhook(make_gateway, receiver):
    wiki = make_gateway().start().new_wiki()
    assert add_hook(wiki, receiver.url).status_code == 422
    add_hook(wiki, receiver.url.replace("127.0.0.1", "localhost"))
    wiki.api().put("/pages/New", json={"content": "x"})
    wait_for(
        lambda: all(any(d["tries"] for d in one["deliveries"]) for one in hooks(wiki)), "a try"
    )
    assert receiver.seen == []


def watch(wiki, who, **body):
    return wiki.gateway.manager(who).post("/api/me/watches", json={"wiki": wiki.slug} | body)


def test_a_watcher_gets_what_they_could_read_gathered(gateway, wiki, mailbox):
    gateway.cli("protect", wiki.slug, "Vault", "--readers", EDITOR)
    assert watch(wiki, STRANGER).status_code == 403
    for who, body in [(VIEWER, {}), (EDITOR, {"path": "vault"}), (OWNER, {})]:
        assert watch(wiki, who, **body).status_code == 201
    changes = [{"action": "write", "path": one, "content": "x"} for one in ("A", "B", "Vault/Plan")]
    api = wiki.api()
    api.post("/batch", json={"changes": changes, "commit_message": "About the vault"})
    outsiders, insiders = mailbox.take(VIEWER), mailbox.take(EDITOR)
    assert f"{wiki.url}/A" in outsiders.text
    assert "2 pages" in outsiders["Subject"]
    assert "vault" not in str(outsiders).lower()
    assert "Vault/Plan" in insiders["Subject"]
    assert f"{wiki.url}/A" not in insiders.text

    stop = outsiders["List-Unsubscribe"].strip("<> ")
    assert outsiders["List-Unsubscribe-Post"] == "List-Unsubscribe=One-Click"
    watched = f"SELECT 1 FROM watches JOIN wikis ON wikis.id = wiki_id WHERE slug = '{wiki.slug}'"
    assert gateway.anonymous().get(stop).is_success
    assert len(gateway.sql(watched)) == 3
    assert gateway.anonymous().post(stop, data={"List-Unsubscribe": "One-Click"}).is_success
    gateway.cli("revoke", wiki.slug, EDITOR)
    api.put("/pages/Vault/More", json={"content": "x"})
    behind = f"{watched} AND told_of != '{wiki.git('rev-parse', 'HEAD')}'"
    wait_for(lambda: not gateway.sql(behind), "every watch to catch up")
    assert mailbox.settled(gateway) == []


def test_a_page_is_watched_from_its_menu_until_one_click(gateway, wiki, mailbox, page, new_page):
    visit(page, wiki, VIEWER, "/Home").goto(page.locator("#ottergate-watch").get_attribute("href"))
    look_at(page, gateway.folder, "watching")
    page.get_by_role("button", name="Watch Home").click()
    expect(page.get_by_role("button", name="Stop")).to_be_visible()
    api = wiki.api()
    api.post("/pages/Home/rename", json={"new_path": "Start"})
    mailbox.take(VIEWER)
    api.post("/pages/Start/append", json={"content": "more"})
    letter = mailbox.take(VIEWER)
    assert "Start" in letter["Subject"]
    (signed_out := new_page()).goto(letter.text.split()[-1])
    expect(signed_out.get_by_role("heading", name="no more mail")).to_be_visible()
    assert gateway.manager(VIEWER).get("/api/me/watches").json()["watches"] == []
