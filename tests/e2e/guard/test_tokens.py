"""Wiki tokens."""

import json
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.gateway import EDITOR, OWNER, STRANGER, VIEWER
from harness.machine import wait_for
from harness.visitor import Visitor


@pytest.fixture
def wiki(gateway, echo):
    return gateway.new_wiki("--upstream", echo.url)


def test_a_token_is_printed_alone_and_stored_only_as_a_hash(gateway, wiki):
    printed = gateway.run("token", "create", wiki.slug, "--name", "Agent").stdout
    token_id, secret = re.fullmatch(r"og_(\w+)_(\w+)\n", printed).groups()
    assert wiki.bearer(printed.strip()).me()["user"]["email"] == OWNER
    assert gateway.sql("SELECT bcrypt_hash FROM tokens WHERE id = ?", token_id)[0][0][:4] == "$2b$"
    assert secret.encode() not in gateway.database_bytes()

    wait_for(lambda: gateway.listing("token", "list", wiki.slug)[0]["last_used_at"], "its last use")
    (listed,) = gateway.listing("token", "list", wiki.slug)
    assert (listed["id"], listed["name"], listed["role"]) == (token_id, "Agent", "editor")
    assert secret not in json.dumps(listed)


def test_a_token_is_a_bearer_or_a_basic_password_and_never_a_cookie(gateway, wiki):
    token, client = wiki.token(), wiki.anonymous()
    assert client.get("/", headers={"Authorization": f"bearer {token}"}).status_code == 200
    assert client.get("/", auth=("anyone", token)).status_code == 200
    assert client.get("/", headers={"Cookie": f"ottergate_session={token}"}).status_code == 401
    assert client.get("/", auth=("x", wiki.sign_in(OWNER).session_token())).status_code == 401
    platform = Visitor(gateway.url, headers={"Authorization": f"Bearer {token}"})
    assert platform.get("/app").json()["error"] == "Invalid token"


def test_authorization_wins_over_the_cookie(wiki):
    viewer = {"Authorization": f"Bearer {wiki.token('--user', VIEWER)}"}
    answer = wiki.sign_in(OWNER).get("/auth/me", headers=viewer).json()
    assert (answer["permissions"], "csrf_token" in answer) == (["READ"], False)


def test_a_token_follows_its_users_present_rights(gateway, wiki):
    client = wiki.bearer(wiki.token("--user", EDITOR))
    assert client.me()["permissions"] == ["READ", "WRITE", "UPLOAD"]
    gateway.cli("grant", wiki.slug, EDITOR, "viewer")
    assert client.me()["permissions"] == ["READ"]
    gateway.cli("grant", wiki.slug, EDITOR, "owner")
    assert client.me()["permissions"] == ["READ", "WRITE", "UPLOAD"]
    assert wiki.bearer().me()["user"]["email"] == OWNER


def test_a_revoked_or_expired_token_fails_at_once(gateway, wiki):
    revoked, expiring = wiki.token(), wiki.token("--expires-in", "1")
    assert [wiki.bearer(token).get("/").status_code for token in (revoked, expiring)] == [200, 200]
    assert "no such token" in gateway.refused("token", "revoke", gateway.new_wiki().slug, revoked)
    gateway.cli("token", "revoke", revoked.split("_")[1])
    assert wiki.bearer(revoked).get("/").json()["error"] == "Invalid token"
    gateway.sql("UPDATE tokens SET expires_at = expires_at - 86400")
    assert wiki.bearer(expiring).get("/").json()["error"] == "Token expired"


def test_no_token_is_made_for_an_outsider_or_as_an_owner(gateway, wiki):
    gateway.cli("user", "add", STRANGER)
    assert "give them access" in gateway.refused("token", "create", wiki.slug, "--user", STRANGER)
    assert "viewer, contributor or editor" in gateway.refused(
        "token", "create", wiki.slug, "--role", "owner"
    )


def test_bcrypt_runs_once_for_a_right_token_and_never_for_wrong_ones(gateway, wiki):
    token, client = wiki.token(), wiki.anonymous()

    def runs_and_statuses(tokens):
        gateway.flush_log()
        before = len(gateway.events("running bcrypt"))
        with ThreadPoolExecutor(8) as pool:
            replies = list(pool.map(lambda one: client.get("/", auth=("x", one)), tokens))
        gateway.flush_log()
        return len(gateway.events("running bcrypt")) - before, {r.status_code for r in replies}

    guesses = [f"{token[:-40]}{n:040x}" for n in range(200)]
    unknown = [f"og_{n:012x}_{token[-40:]}" for n in range(200)]
    assert runs_and_statuses(guesses + unknown) == (0, {401})
    assert runs_and_statuses([token] * 40) == (1, {200})
    gateway.cli("grant", wiki.slug, STRANGER, "viewer")
    assert runs_and_statuses([token] * 5) == (0, {200})


def test_the_bcrypt_hash_has_the_last_word(gateway, wiki):
    token, other = wiki.token(), wiki.token()
    assert wiki.bearer(token).get("/").status_code == 200
    swap = (
        "UPDATE tokens SET bcrypt_hash = (SELECT bcrypt_hash FROM tokens WHERE id = ?) WHERE id = ?"
    )
    gateway.sql(swap, other.split("_")[1], token.split("_")[1])
    assert wiki.bearer(token).get("/").status_code == 401


def test_the_log_names_each_request_and_holds_no_secret(gateway):
    wiki = gateway.new_wiki()
    token, client = wiki.token(), wiki.sign_in(EDITOR)
    request_id = wiki.bearer(token).get("/Home?key=hush").headers["x-request-id"]
    client.get("/-/recover_password/hush")
    gateway.flush_log()
    (line,) = [event for event in gateway.events("answered") if event["id"] == request_id]
    assert (line["method"], line["path"], line["status"]) == ("GET", "/Home", 200)
    for secret in (
        token[-40:],
        client.session_token()[-40:],
        client.me()["csrf_token"],
        "hush",
        "code=",
    ):
        assert secret not in gateway.log()
