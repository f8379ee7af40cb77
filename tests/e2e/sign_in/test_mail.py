"""Mail, to a real SMTP server."""

import re
import ssl

import pytest
from aiosmtpd.smtp import AuthResult
from playwright.sync_api import expect

from harness.gateway import DEV_AUTH, EDITOR, OWNER, PEOPLE, STRANGER
from harness.machine import wait_for
from harness.mail import Mailbox
from harness.oauth import query_of
from harness.passkeys import Key
from harness.peers import provider_table
from harness.people import as_manager
from harness.tls import CA
from harness.visitor import html

AUTH = f"{DEV_AUTH}\npasskeys = true\nallow_invited = true"


@pytest.fixture
def mailbox():
    with Mailbox().serving() as mailbox:
        yield mailbox


@pytest.fixture
def start(make_gateway, mailbox):
    def start(more="", auth=AUTH):
        gateway = make_gateway(auth=auth, tables=mailbox.table(more)).start()
        gateway.cli("wiki", "create", "notes", "--owner", OWNER)
        return gateway

    return start


def invite(gateway, subject, **more):
    answer = gateway.manager(OWNER).post(
        "/api/wikis/notes/grants", json={"subject": subject} | more
    )
    return answer.raise_for_status().json()


def test_an_invitation_signs_in_only_someone_who_has_no_way_in(start, mailbox):
    gateway = start()
    gateway.sign_in(EDITOR)
    answer = invite(gateway, f"new@example.net, {EDITOR}, {PEOPLE[5]}, domain:example.net")
    assert answer["mailed"] == ["new@example.net", EDITOR, PEOPLE[5]]
    assert "/auth/invite" not in str(answer) + mailbox.take(EDITOR).text
    link = mailbox.take("new@example.net").link
    assert gateway.anonymous().send_form("/auth/invite", **query_of(link)).status_code == 400
    assert "notes.localhost" in Key(gateway).accept(link).last.headers["location"]
    gateway.sign_in(PEOPLE[5])
    assert not html(gateway.anonymous().open(mailbox.take(PEOPLE[5]).link)).select("[name=code]")

    invite(gateway, "gone@example.net")
    gateway.cli("revoke", "notes", "gone@example.net")
    assert "withdrawn" in gateway.anonymous().open(mailbox.take("gone@example.net").link).text

    assert invite(gateway, "quiet@example.net", notify=False)["mailed"] == []
    gateway.cli("grant", "notes", "silent@example.net", "viewer", "--no-mail")
    for _ in range(2):
        gateway.cli("grant", "notes", "told@example.net", "viewer")
    link = gateway.cli("user", "invite", "op@example.net", "--mail")
    assert mailbox.take("op@example.net").link == link
    assert mailbox.settled(gateway) == ["told@example.net"]


def test_staff_are_sent_to_their_provider_and_no_mail_is_relayed(make_gateway, mailbox):
    gateway = make_gateway()
    only = {"kind": "oidc", "client_id": "wiki", "issuer": "http://127.0.0.1:1"}
    tables = mailbox.table("") + provider_table(gateway.folder, "only", **only)
    gateway.configure(
        auth='allow = ["domain:example.com"]\npasskeys = true\nallow_invited = true', tables=tables
    )
    gateway.start().cli("wiki", "create", "notes", "--owner", OWNER)
    for who in ("me%example.net@example.com", "staff@example.com", "guest@example.net"):
        gateway.cli("grant", "notes", who, "viewer")
    assert "/auth/invite" not in mailbox.take("staff@example.com").text
    assert "/auth/invite" in mailbox.take("guest@example.net").text
    assert mailbox.settled(gateway) == []


def test_names_stay_text(start, mailbox):
    gateway = start()
    name = '=?utf-8?q?x=0D=0A?= "Zoë"\r\nBcc: x@example.org\r\n.\r\n山田'
    gateway.cli("user", "add", OWNER, "--name", name)
    gateway.cli("wiki", "set", "notes", "--name", name)
    invite(gateway, "new@example.net")
    letter = mailbox.take("new@example.net")
    assert 'q?x=0D=0A?= "Zoë" Bcc: x@example.org . 山田' in letter["Subject"]
    assert letter.text.count('"Zoë" Bcc: x@example.org . 山田') == 2
    assert (letter["Bcc"], letter["From"]) == (None, "Wiki <wiki@example.com>")
    assert letter.get_content_type() == "text/plain"


def test_owners_hear_of_a_request_and_the_asker_of_the_answer(start, mailbox):
    gateway = start()
    for who in (STRANGER, STRANGER, EDITOR):
        asked = {"wiki": "notes", "message": "For the launch"}
        gateway.manager(who).post("/api/me/requests", json=asked).raise_for_status()
    for who in (STRANGER, EDITOR):
        letter = mailbox.take(OWNER)
        assert all(words in letter.text for words in (who, "> For the launch", "/sharing"))
    invite(gateway, EDITOR, role="editor")
    assert "accepted your request" in mailbox.take(EDITOR).text
    stranger = gateway.sign_in(STRANGER).me()["user"]["id"]
    gateway.manager(OWNER).delete(f"/api/wikis/notes/requests/{stranger}").raise_for_status()
    assert "declined" in mailbox.take(STRANGER)["Subject"]
    assert mailbox.settled(gateway) == []


def test_mail_is_limited_for_each_sender_and_each_recipient(start, mailbox):
    gateway = start("per_sender_per_day = 4\nper_recipient_per_hour = 2")
    assert [len(invite(gateway, "a@example.net")["mailed"]) for _ in range(3)] == [1, 1, 0]
    answer = invite(gateway, "b@example.net, c@example.net, d@example.net")
    assert (len(answer["mailed"]), "/auth/invite" in answer["message"]) == (2, True)
    assert len(mailbox.settled(gateway)) == 4


def test_mail_waits_encrypted_through_a_restart_and_is_tried_again(make_gateway):
    mailbox = Mailbox()
    gateway = make_gateway(auth=AUTH, tables=mailbox.table()).start()
    gateway.cli("wiki", "create", "notes", "--owner", OWNER)
    invite(gateway, "new@example.net")
    wait_for(lambda: gateway.events("a mail will be tried again"), "a failure")
    gateway.stop()
    stored = gateway.database_bytes()
    mailbox.refusals = ["451 Greylisted"]
    gateway.sql("UPDATE mail SET tries = 0, next_try_at = 0")
    with mailbox.serving():
        gateway.start()
        assert query_of(mailbox.take("new@example.net").link)["code"].encode() not in stored
        mailbox.refusals = ["550 No such user"]
        invite(gateway, "typo@example.net")
        assert mailbox.settled(gateway) == []
    newest = gateway.manager(OWNER).get("/api/wikis/notes/audit").json()["events"][0]
    assert newest["detail"] == "A mail to typo@example.net could not be sent"


def ask(gateway, email, return_to="/auth/me"):
    client = gateway.anonymous()
    page = client.open(f"/auth/login?return_to={return_to}")
    return client, client.submit(page, "[action='/auth/mail']", email=email)


def code_in(letter):
    return re.search(r"^\w{4}-\w{4}", letter.text, re.M)[0]


def test_a_mailed_link_or_code_signs_in_once_and_no_answer_tells_who_has_an_account(start, mailbox):
    gateway = start("sign_in = true\n[limits]\nsign_ins_per_minute = 1000")
    gateway.cli("user", "add", STRANGER)
    gateway.cli("user", "disable", STRANGER)
    pages = {who: ask(gateway, who) for who in ("nobody@example.net", STRANGER, OWNER)}
    assert (
        len(
            {
                (page.status_code, html(page).text.replace(who, ""))
                for who, (_, page) in pages.items()
            }
        )
        == 1
    )
    letter, (client, page) = mailbox.take(OWNER), pages[OWNER]
    assert mailbox.settled(gateway) == []
    other, their_page = pages[STRANGER]
    assert other.submit(their_page, typed=code_in(letter)).status_code == 403
    typed = code_in(letter).lower().replace("-", " ")
    assert client.submit(page, typed=typed).json()["user"]["email"] == OWNER
    assert gateway.anonymous().submit(page, typed=typed).status_code == 403
    assert gateway.anonymous().open(letter.link).status_code == 410

    client, page = ask(gateway, EDITOR)
    letter = mailbox.take(EDITOR)
    for typed in [*["0000-0000"] * 5, code_in(letter)]:
        assert client.submit(page, typed=typed).status_code == 403
    elsewhere = gateway.anonymous()
    assert elsewhere.submit(elsewhere.open(letter.link)).json()["user"]["email"] == EDITOR

    gateway.configure(auth=AUTH, tables=mailbox.table())
    assert gateway.reload() is None
    assert not elsewhere.me()["authenticated"]
    assert gateway.anonymous().send_form("/auth/mail", email=OWNER).status_code == 404


@pytest.mark.parametrize(("days", "status"), [(0, 200), (90, 409)])
def test_mail_stands_in_for_the_last_provider_unless_people_pause(start, mailbox, days, status):
    gateway = start("sign_in = true", auth=f"{AUTH}\npause_after_days = {days}")

    def sign_in_by_mail():
        client, page = ask(gateway, OWNER)
        assert client.submit(page, typed=code_in(mailbox.take(OWNER))).json()["authenticated"]
        return as_manager(client)

    gateway.sign_in(OWNER)
    me = sign_in_by_mail()
    before = me.get("/api/me").json()
    assert me.delete("/api/me/identities", params=before["identities"][0]).status_code == status
    assert sign_in_by_mail().get("/api/me").json()["id"] == before["id"]


def test_signing_in_to_a_wiki_by_a_code_in_chromium(start, mailbox, page):
    gateway = start("sign_in = true", auth=f'passkeys = true\nallow = ["{OWNER}"]')
    wiki = gateway.url.replace("://", "://notes.")
    page.goto(f"{wiki}/Home?x=1")
    page.get_by_label("Get a link by mail").fill(OWNER.upper())
    page.screenshot(path=gateway.folder / "by-mail.png")
    page.get_by_role("button", name="Send").click()
    page.get_by_label("Code").fill(code_in(mailbox.take(OWNER)))
    page.screenshot(path=gateway.folder / "code.png")
    page.get_by_role("button", name="Sign in").click()
    expect(page).to_have_url(f"{wiki}/Home?x=1")


@pytest.mark.parametrize("tls", ["starttls", "tls"])
def test_check_tries_the_server_with_its_certificate_and_the_password(make_gateway, tls):
    gateway, mailbox = make_gateway(), Mailbox()
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    CA.issue_cert("127.0.0.1").configure_cert(context)
    CA.cert_pem.write_to_path(gateway.folder / "root.pem")
    table = mailbox.table(f'tls = "{tls}"\nuser = "wiki"\npassword_file = "smtp"')

    def judge(server, session, envelope, mechanism, given):
        return AuthResult(success=given.password == b"right one", handled=False)

    def check(password, more='[outbound]\nca_file = "root.pem"'):
        (gateway.folder / "smtp").write_text(f"{password}\r\n")
        gateway.configure(tables=table + more)
        done = gateway.run("check")
        assert password not in done.stdout + done.stderr
        return done.stdout + done.stderr

    options = {"tls_context" if tls == "starttls" else "ssl_context": context}
    with mailbox.serving(authenticator=judge, auth_require_tls=tls == "starttls", **options):
        assert "takes the password" in check("right one")
        assert "535" in check("wrong one")
        assert "certificate" in check("right one", "")
    with mailbox.serving(authenticator=judge, auth_require_tls=False):
        assert "ottergate: mail: 127.0.0.1" in check("right one")


def test_without_mail_the_owner_gets_a_message_to_copy(make_gateway):
    gateway = make_gateway(auth=AUTH).start()
    wiki, owner = gateway.new_wiki(), gateway.sign_in(OWNER)
    sharing = owner.open(f"/app/wikis/{wiki.slug}/sharing")
    shown = owner.submit(sharing, "form:has(#subject)", subject="new@example.net")
    link = html(shown).select_one("#to-copy code").text.split()[-1]
    assert Key(gateway).accept(link).last.headers["location"].startswith(wiki.url)
    gateway.sign_in(EDITOR)
    shown = owner.submit(sharing, "form:has(#subject)", subject=EDITOR)
    assert f"{wiki.url}/auth/login" in html(shown).select_one("#to-copy code").text
