"""What a release offered still works, and what it stored still opens. See `tests/released/`."""

import json
import shutil
import tarfile
import time

import jwt
import pytest
from cryptography.hazmat.primitives import serialization as pem
from cryptography.hazmat.primitives.asymmetric import ec

from harness.agents import Clone
from harness.engines import PASSWORD
from harness.gateway import EDITOR, IS_SHARED, OPERATOR, OWNER, Wiki, sql
from harness.oauth import App
from harness.released import (
    RELEASES,
    contents,
    load_platform,
    sights,
    within,
)
from harness.tls import CA
from harness.visitor import SAME_ORIGIN

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


@each_release
def test_every_other_route_is_still_there(gateway, wiki, release):
    gateway.cli("grant", wiki.slug, OPERATOR, "owner")
    people = {"platform": gateway.sign_in(OPERATOR), "wiki": wiki.sign_in(OPERATOR)}
    for line in (release / "routes.txt").read_text().splitlines():
        host, method, path = line.replace("SLUG", wiki.slug).split()
        answer = people[host].request(method, path, headers=SAME_ORIGIN)
        assert answer.status_code not in (404, 405, 500), line
    assert wiki.workers() == []


@each_release
def test_every_config_key_is_still_read(make_gateway, release):
    for config in release.glob("config*.toml"):
        gateway = make_gateway(platform=IS_SHARED or "[database]" in config.read_text())
        shutil.copy(config, gateway.config)
        (gateway.folder / "secret").write_text("long-enough-to-be-an-api-key")
        (gateway.folder / "scim-key").write_text("long-enough-to-be-a-scim-key")
        (gateway.folder / "custom").mkdir()
        (gateway.folder / "database-password").write_text(PASSWORD)
        CA.cert_pem.write_to_path(gateway.folder / "root.pem")
        key = ec.generate_private_key(ec.SECP256R1())
        form = pem.Encoding.PEM, pem.PrivateFormat.PKCS8, pem.NoEncryption()
        (gateway.folder / "key.pem").write_bytes(key.private_bytes(*form))
        # It reads the whole config, and calls none of the servers in it.
        assert gateway.listing("wiki", "list") == []


def make_it_today(gateway, facts):
    """Sessions, consents, deleted wikis, pushes and audit entries would have expired since."""
    ((age,),) = gateway.sql("SELECT ? - max(at) FROM audit", int(time.time()))
    for table, column in [
        ("sessions", "last_used_at"),
        ("consents", "last_used_at"),
        ("wikis", "deleted_at"),
        ("access_requests", "created_at"),
        ("audit", "at"),
        *([("pushes", "created_at")] if "rules" in facts else []),
    ]:
        gateway.sql(f"UPDATE {table} SET {column} = {column} + ?", age)


RECORDINGS = [
    pytest.param(
        archive,
        id=f"{release.name}-{archive.name.removesuffix('.tar.gz')}",
        marks=[pytest.mark.one_machine] if archive.name == "data.tar.gz" else [],
    )
    for release in RELEASES
    for archive in sorted(release.glob("*.tar.gz"))
]


@pytest.mark.parametrize("archive", RECORDINGS)
def test_what_it_stored_opens_whole(make_gateway, archive):
    facts = json.loads(archive.with_name("facts.json").read_text())
    if archive.name == "postgres.tar.gz":
        load_platform((gateway := make_gateway(platform=True)).platform, archive)
    elif archive.name == "backup.tar.gz":
        (gateway := make_gateway()).cli("restore", archive, "--keep-credentials")
    else:
        with tarfile.open(archive) as data:
            data.extractall((gateway := make_gateway()).folder)
    make_it_today(gateway, facts)
    wiki, credentials = Wiki(gateway.start(), "team"), facts["credentials"]
    # Those releases said that all at a domain could sign in, whether or not they were admitted.
    for grant in facts["contents"]["management /grants"]["grants"]:
        grant["can_sign_in"] &= not grant["subject"].startswith(("domain:", "team:"))
    assert within(facts["contents"], contents(gateway)) == facts["contents"]

    # Its session, signed with the key that this run has made.
    new = wiki.sign_in(OWNER).session_token()
    claims = jwt.decode(new, options={"verify_signature": False}) | credentials["session"]
    key = gateway.key("signing-0001.pem")
    editor = wiki.bearer(jwt.encode(claims, key, headers=jwt.get_unverified_header(new)))
    assert editor.me()["user"]["email"] == EDITOR
    tokens = App(wiki, client_id=credentials["client"]).refresh(credentials).json()
    Clone(wiki, credentials["token"]).commit({"a.md": "a"}).push()
    assert wiki.api(tokens["access_token"]).put("/pages/B", json={"content": "b"}).is_success
    assert editor.save("C", "c").status_code == 302
    wiki.assert_sound()
    gateway.cli("wiki", "restore", "gone")
    assert "in a deleted wiki" in Wiki(gateway, "gone").sign_in(EDITOR).get("/Kept").text
    if "rules" in facts:
        assert_its_rules_hold(gateway, facts)


@pytest.mark.one_machine
@each_release
def test_its_drafts_reach_their_authors_once_and_nobody_else(make_gateway, release, tmp_path):
    with tarfile.open(release / "data.tar.gz") as data:
        data.extractall((gateway := make_gateway()).folder)
    make_it_today(gateway, {})
    heir = "person9@example.org"
    add = """INSERT INTO drafts (pagepath, author_email, content, datetime)
        VALUES (?, ?, ?, datetime(?, 'unixepoch'))"""
    deleted = gateway.data / "deleted/gone.2/wiki.db"
    ((saved_at,),) = gateway.sql("SELECT max(created_at) + 1 FROM users")
    sql(deleted, add, "Kept", heir, "of an account that is gone", saved_at)
    # The first release had no limit on a person's drafts.
    for number in range(201):
        sql(deleted, add, f"P{number}", EDITOR, f"thought {number}", saved_at)

    # A command migrates the database, and leaves the drafts to the server.
    gateway.cli("wiki", "export", "team", tmp_path / "export")
    drafts = "SELECT author_email, content FROM drafts"
    for database in (tmp_path / "export/db.sqlite", gateway.data / "wikis/team/wiki.db"):
        assert sql(database, drafts) == [(EDITOR, "half a thought")]

    team = Wiki(gateway.start(), "team")
    editor = team.sign_in(EDITOR)
    assert "half a thought" in editor.get("/Home?edit").text
    assert team.drafts() == [(EDITOR, "half a thought")]
    assert editor.send_form("/Home/draft/discard").is_success
    gateway.restart()
    assert "half a thought" not in editor.get("/Home?edit").text

    gateway.cli("wiki", "restore", "gone")
    gateway.cli("grant", "gone", heir, "editor")
    gateway.cli("user", "add", heir)
    # The recording's clock may have been ahead of this machine's.
    gateway.sql("UPDATE users SET created_at = ? WHERE email = ?", saved_at + 1, heir)
    gone = Wiki(gateway, "gone")
    # This save is the first request that needs the restored wiki's drafts.
    author = gone.sign_in(EDITOR)
    assert author.save("P0", "saved").status_code == 302
    assert "an account that is gone" not in gone.sign_in(heir).get("/Kept?edit").text
    assert "thought 200" in author.edit("P200", draft="edit").text
    assert gone.drafts() == [(EDITOR, f"thought {number}") for number in range(1, 201)]


def assert_its_rules_hold(gateway, facts):
    """The names that rules are listed under may differ; what each reader gets may not."""
    for who, seen in sights(gateway, facts["rules"]).items():
        recorded = facts["sights"][who]
        if who == "public":
            # Its commits have lost their addresses, and so have other ids.
            assert len(seen.pop("commits")) == len(recorded.pop("commits"))
        assert seen == recorded, who
    wiki = Wiki(gateway, "rules")
    api = {who: wiki.api(token) for who, token in facts["rules"]["tokens"].items()}
    assert "Of Agents." in api["outsider"].get("/instructions").text
    for who, page, status in [
        ("outsider", "Conduct", 403),
        ("outsider", "Wages/Secret", 403),
        ("outsider", "Payroll/Secret", 200),
        ("insider", "Conduct", 200),
        ("insider", "Agents", 403),
        ("insider", "Deals/Late", 409),
    ]:
        answer = api[who].post(f"/pages/{page}/append", json={"content": "More."})
        assert answer.status_code == status, (who, page)

    # The pushed commits name another author, so only the note of the push makes them the insider's.
    owner, undo = gateway.manager(OWNER), {"since": "2020-01-01", "dry_run": True}
    undo["who"] = api["insider"].get(f"{wiki.url}/auth/me").json()["user"]["email"]
    assert "-By git too." in owner.post("/api/wikis/rules/undo", json=undo).json()["diff"]
    proposals = api["owner"].get("/proposals").json()["proposals"]
    (number,) = [one["id"] for one in proposals if "notes/idea" in str(one).lower()]
    assert owner.post(f"/api/wikis/rules/proposals/{number}/accept", json={}).is_success
    assert api["open folder"].get("/pages/Notes/Idea").is_success

    # The insider made their own token, and the operator made the outsider's.
    gateway.cli("wiki", "set", "rules", "--collaborator-tokens", "off")
    works = [api[who].get("/pages").is_success for who in ("owner", "outsider", "insider")]
    assert works == [True, True, False]
