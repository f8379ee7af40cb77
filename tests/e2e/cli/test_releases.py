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
from harness.gateway import EDITOR, OPERATOR, OWNER, Wiki
from harness.oauth import App
from harness.released import RELEASES, contents, surface, with_every_tool, within
from harness.visitor import SAME_ORIGIN

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def test_every_command_flag_route_and_tool_argument_is_still_there(make_gateway, release):
    then = set((release / "surface.txt").read_text().splitlines())
    now = surface(make_gateway(tables=with_every_tool()).start())
    assert len(then) > 500
    # What was needed may have become optional, and nothing may have become needed.
    assert {line for line in then - now if line.replace(" needs ", " takes ") not in now} == set()
    assert {line for line in now - then if line.partition(" needs ")[0] in then} == set()


def test_every_other_route_is_still_there(gateway, wiki, release):
    gateway.cli("grant", wiki.slug, OPERATOR, "owner")
    people = {"platform": gateway.sign_in(OPERATOR), "wiki": wiki.sign_in(OPERATOR)}
    for line in (release / "routes.txt").read_text().splitlines():
        host, method, path = line.replace("SLUG", wiki.slug).split()
        answer = people[host].request(method, path, headers=SAME_ORIGIN)
        assert answer.status_code not in (404, 405, 500), line
    assert wiki.workers() == []


def test_every_config_key_is_still_read(make_gateway, release):
    for config in release.glob("config*.toml"):
        gateway = make_gateway()
        shutil.copy(config, gateway.config)
        (gateway.folder / "secret").write_text("long-enough-to-be-an-api-key")
        key = ec.generate_private_key(ec.SECP256R1())
        form = pem.Encoding.PEM, pem.PrivateFormat.PKCS8, pem.NoEncryption()
        (gateway.folder / "key.pem").write_bytes(key.private_bytes(*form))
        # It reads the whole config, and calls none of the servers in it.
        assert gateway.listing("wiki", "list") == []


def make_it_today(gateway):
    """Sessions, consents, deleted wikis and audit entries would have expired since."""
    ((age,),) = gateway.sql("SELECT ? - max(at) FROM audit", int(time.time()))
    for table, column in [
        ("sessions", "last_used_at"),
        ("consents", "last_used_at"),
        ("wikis", "deleted_at"),
        ("access_requests", "created_at"),
        ("audit", "at"),
    ]:
        gateway.sql(f"UPDATE {table} SET {column} = {column} + ?", age)


@pytest.mark.parametrize("source", [pytest.param("data", marks=pytest.mark.one_machine), "backup"])
def test_its_data_and_its_backup_open_whole(make_gateway, release, source):
    gateway, facts = make_gateway(), json.loads((release / "facts.json").read_text())
    if source == "backup":
        gateway.cli("restore", release / "backup.tar.gz")
    else:
        with tarfile.open(release / "data.tar.gz") as data:
            data.extractall(gateway.folder)
    make_it_today(gateway)
    wiki, credentials = Wiki(gateway.start(), "team"), facts["credentials"]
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
