"""The authorization server: clients' differences, and every refusal."""

import hmac
import json

import jwt
import pytest
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from harness.agents import FOR_WRITERS, READING_TOOLS, rpc, tool, tool_names
from harness.gateway import EDITOR, OWNER, PEOPLE, STRANGER, VIEWER
from harness.machine import wait_for
from harness.oauth import App, b64url
from harness.upstreams import Handler, serving
from harness.visitor import NAVIGATION, html

BOTH = "wiki:read wiki:write"


@pytest.fixture
def app(wiki):
    return App(wiki)


def status(wiki, tokens):
    return rpc(wiki.bearer(tokens["access_token"]), "tools/list").status_code


def error(response):
    code = response.json()["error"]
    assert response.status_code == (401 if code == "invalid_client" else 400), response.text
    return code


def test_discovery_leads_from_a_401_to_keys_that_verify_a_token(gateway, wiki, app):
    for path in ("/mcp", "/mcp/"):
        challenge = rpc(wiki.anonymous(), "tools/list", path=path).headers["www-authenticate"]
        address = f"{wiki.url}/.well-known/oauth-protected-resource/mcp"
        assert challenge.startswith(f'Bearer resource_metadata="{address}", scope="{BOTH}"')
    for suffix in ("", "/mcp"):
        resource = wiki.anonymous().get(f"/.well-known/oauth-protected-resource{suffix}").json()
        assert resource["resource"] == wiki.url + suffix
        for host in (gateway, wiki):
            server = host.anonymous().get(f"/.well-known/oauth-authorization-server{suffix}").json()
            assert resource["authorization_servers"] == [server["issuer"]] == [gateway.url]

    back = app.consent()
    assert (back["state"], back["iss"]) == ("a state & more", gateway.url)
    answer = app.redeem(back["code"])
    assert answer.headers["cache-control"] == "no-store"
    token = answer.json()["access_token"]
    (key,) = jwt.PyJWKSet.from_dict(app.http.get(server["jwks_uri"]).json()).keys
    claims = jwt.decode(token, key, ["RS256"], audience=f"{wiki.url}/mcp", issuer=gateway.url)
    assert (claims["scope"], claims["exp"] - claims["iat"]) == (BOTH, 900)

    gateway.flush_log()
    kept = gateway.log() + str(
        [gateway.sql(f"SELECT * FROM {t}") for t in ("consents", "refresh_tokens")]
    )
    assert not any(
        one in kept for one in [back["code"], token, *answer.json()["refresh_token"].split(".")]
    )


def test_commits_name_the_user_and_the_client(wiki):
    agent = wiki.bearer(App(wiki, client_name="Zoë's\nAgent").connect()["access_token"])
    for write in (
        lambda: tool(agent, "write_note", path="A", content="a"),
        lambda: agent.save("B", "b"),
    ):
        write()
        assert wiki.git("log", "-1", "--format=%ae %(trailers)") == f"{EDITOR} Via: Zoë's Agent"


def test_a_resource_in_any_form_means_that_wiki(wiki, app):
    for resource in (wiki.url, f"{wiki.url}/", f"{wiki.url}/mcp/", wiki.url.upper()):
        code = app.consent(resource=resource)["code"]
        assert status(wiki, app.redeem(code, resource=f"{wiki.url}/mcp").json()) == 200
    for resource in ("https://elsewhere.example/mcp", wiki.gateway.url, f"{wiki.url}/x", "x"):
        assert app.consent(resource=resource)["error"] == "invalid_target"


def test_with_no_resource_the_page_asks_and_a_refresh_keeps_the_wiki(gateway, wiki, app):
    other, hidden = gateway.new_wiki(), gateway.new_wiki()
    gateway.cli("revoke", hidden.slug, EDITOR)
    ids = dict(gateway.sql("SELECT slug, id FROM wikis"))
    person = gateway.sign_in(EDITOR)
    page = person.get(app.url(resource=None))
    assert "Which wiki?" in page.text
    assert hidden.host not in page.text
    assert person.submit(page, decision="allow", wiki=ids[hidden.slug]).status_code == 403
    named = person.get(app.url())
    assert person.submit(named, decision="allow", wiki=ids[other.slug]).status_code == 403

    tokens = app.refresh(app.connect(choices={"wiki": ids[other.slug]}, resource=None)).json()
    assert (status(other, tokens), status(wiki, tokens)) == (200, 401)
    assert error(app.refresh(tokens, resource=wiki.url)) == "invalid_target"


@pytest.mark.parametrize(
    ("registered", "used"),
    [
        ("http://127.0.0.1:1000/cb", "http://127.0.0.1:2000/cb"),
        ("http://localhost/cb", "http://localhost:2000/cb"),
        ("http://127.0.0.1:1000/cb", "http://localhost:2000/cb"),
        ("http://localhost/cb", "http://[::1]:2000/cb"),
        ("http://[::1]:1000/cb?a=1", "http://[::1]:2000/cb?a=1"),
        ("cursor://anysphere.cursor-mcp/oauth/callback",) * 2,
        ("com.example.app:/callback",) * 2,
    ],
)
def test_loopback_ports_and_app_schemes_are_accepted(wiki, registered, used):
    app = App(wiki, used, redirect_uris=[registered])
    assert status(wiki, app.connect()) == 200
    assert app.sent_to.startswith(used)


def test_a_harmful_or_oversized_registration_is_refused(gateway):
    def register(**body):
        return gateway.anonymous().post("/oauth/register", json=body)

    for uri in (
        "javascript:alert(1)", "JavaScript://a/%0aalert(1)", " javascript:1", "data:text/html,x",
        "file:///etc/passwd", "http://app.example/cb", "http://localhost.evil.example/",
        "https://a.example/#x", "https://good.example@evil.example/", "/relative",
    ):  # fmt: skip
        assert error(register(redirect_uris=["https://a.example/", uri])) == "invalid_redirect_uri"
    assert error(register()) == "invalid_redirect_uri"
    good = {"redirect_uris": ["https://a.example/"]}
    for bad in (
        {"token_endpoint_auth_method": "private_key_jwt"},
        {"grant_types": ["client_credentials"]},
        {"client_name": []},
    ):
        assert error(register(**good, **bad)) == "invalid_client_metadata"
    assert register(**good, client_name="x" * 20_000).status_code == 413


def test_registration_is_rate_limited_and_only_unused_clients_are_swept(make_gateway):
    gateway = make_gateway(tables="[limits]\nregistrations_per_minute = 2").start()
    wiki = gateway.new_wiki()
    used, unused = App(wiki), App(wiki)
    refused = gateway.anonymous().post("/oauth/register", json={})
    assert (refused.status_code, int(refused.headers["retry-after"]) > 0) == (429, True)
    tokens = used.connect()
    gateway.sql("UPDATE oauth_clients SET created_at = 0")
    gateway.sql("UPDATE consents SET last_used_at = 0")
    assert error(used.refresh(tokens)) == "invalid_grant"
    gateway.restart()
    wait_for(lambda: gateway.sql("SELECT id FROM oauth_clients") == [(used.id,)], "the sweep")
    assert status(wiki, used.connect()) == 200
    assert error(unused.refresh(tokens)) == "invalid_client"


@pytest.mark.parametrize("method", ["none", "client_secret_post", "client_secret_basic", None])
def test_each_way_of_authenticating_works_and_is_echoed(wiki, method):
    app = App(wiki, token_endpoint_auth_method=method)
    assert app.registration["token_endpoint_auth_method"] == (method or "client_secret_basic")
    secret = app.registration.get("client_secret")
    assert (secret is None) == (method == "none")

    def proof(secret):
        if method in ("none", "client_secret_post"):
            return {"client_secret": secret}
        return {"auth": (app.id, secret), "client_id": None}

    code = app.consent()["code"]
    if secret:
        assert error(app.redeem(code)) == error(app.redeem(code, **proof("x"))) == "invalid_client"
    tokens = app.redeem(code, **proof(secret)).json()
    assert status(wiki, app.refresh(tokens, **proof(secret)).json()) == 200
    if secret:
        assert error(app.post("revoke", token=tokens["access_token"])) == "invalid_client"


def test_state_and_scope_are_optional_and_unknown_scopes_are_dropped(app):
    assert "state" not in app.consent(state=None, redirect_uri=None)
    for asked, given in {
        None: BOTH,
        "openid": BOTH,
        "wiki:read admin": "wiki:read",
        "wiki:write": BOTH,
    }.items():
        assert app.connect(scope=asked, choices={"access": "write"})["scope"] == given


def test_a_refresh_token_works_twice_within_two_minutes_and_later_ends_its_family(
    gateway, wiki, app
):
    first, bystander = app.connect(), app.connect()
    second, third = app.refresh(first).json(), app.refresh(first).json()
    assert len({one["refresh_token"] for one in (first, second, third)}) == 3
    gateway.sql("UPDATE refresh_tokens SET used_at = used_at - 3601")
    second, third = app.refresh(second).json(), app.refresh(third).json()
    assert status(wiki, second) == status(wiki, third) == 200
    assert error(App(wiki).refresh(third)) == "invalid_grant"

    assert error(app.refresh(first)) == error(app.refresh(third)) == "invalid_grant"
    assert (status(wiki, second), status(wiki, bystander)) == (401, 200)


@pytest.mark.parametrize("kind", ["access_token", "refresh_token"])
def test_revocation_holds_from_the_next_request(wiki, app, kind):
    tokens = app.connect()
    assert App(wiki).post("revoke", token=tokens[kind]).status_code == 400
    assert status(wiki, tokens) == 200
    for _ in range(2):
        assert app.post("revoke", token=tokens[kind]).status_code == 200
    assert (status(wiki, tokens), error(app.refresh(tokens))) == (401, "invalid_grant")


def test_a_code_is_single_use_and_bound_to_everything(gateway, wiki, app):
    code = app.consent()["code"]
    tokens = app.redeem(code).json()
    assert error(app.redeem(code)) == "invalid_grant"
    assert status(wiki, tokens) == 401
    for mistake, expected in [
        ({"code_verifier": "v" * 43}, "invalid_grant"),
        ({"client_id": App(wiki).id}, "invalid_grant"),
        ({"redirect_uri": "https://app.example/other"}, "invalid_grant"),
        ({"resource": gateway.new_wiki().url}, "invalid_target"),
    ]:
        code = app.consent()["code"]
        assert error(app.redeem(code, **mistake)) == expected
        assert error(app.redeem(code)) == "invalid_grant"
    code = app.consent()["code"]
    assert error(app.redeem(code, code_verifier=None)) == "invalid_request"
    gateway.sql("UPDATE tickets SET expires_at = expires_at - 301")
    assert error(app.redeem(code)) == "invalid_grant"
    assert error(app.post("token", grant_type="password")) == "unsupported_grant_type"


def test_a_bad_request_gets_no_code_and_an_unregistered_redirect_no_redirect(gateway, app):
    for changes in (
        {"code_challenge": None},
        {"code_challenge_method": "plain"},
        {"code_challenge_method": None},
    ):
        assert app.consent(**changes)["error"] == "invalid_request"
    assert app.consent(response_type="token")["error"] == "unsupported_response_type"
    assert app.consent(choices={"decision": "deny"}).keys() == {
        "error",
        "error_description",
        "state",
        "iss",
    }

    person = gateway.sign_in(EDITOR)
    page = person.get(app.url())
    for changes in [
        {"redirect_uri": "https://evil.example/cb"},
        {"redirect_uri": "https://app.example:444/cb"},
        {"redirect_uri": "https://app.example/cb/more"},
        {"redirect_uri": "https://app.example/cb?x=1"},
        {"client_id": "nobody"},
    ]:
        for answer in (
            person.get(app.url(**changes), headers=NAVIGATION),
            gateway.anonymous().get(app.url(**changes), headers=NAVIGATION),
            person.submit(page, follow=False, decision="allow", **changes),
        ):
            assert (answer.status_code, answer.headers.get("location")) == (400, None)


def test_consent_cannot_be_forged_or_framed(gateway, wiki):
    app = App(wiki, client_name='"&lt;script')
    person = gateway.sign_in(EDITOR)
    page = person.get(app.url(state='"><script>'))
    assert html(page).h1.text == 'Connect "&lt;script to your wiki?'
    assert len(html(page).select("script")) == 1
    assert all(word in html(page).text for word in ("app.example", wiki.host, EDITOR, "Read only"))
    assert page.headers["x-frame-options"] == "DENY"
    assert "frame-ancestors 'none'" in page.headers["content-security-policy"]
    assert "form-action" not in page.headers["content-security-policy"]
    assert person.submit(page, decision="allow", csrf_token="x").status_code == 403
    for token in (wiki.token(), app.connect()["access_token"]):
        answer = gateway.anonymous().get(app.url(), headers={"Authorization": f"Bearer {token}"})
        assert answer.status_code == 401
    refused = gateway.sign_in(STRANGER).get(app.url())
    assert (refused.status_code, html(refused).select("[value=allow]")) == (403, [])


def test_a_token_is_its_scope_cut_down_to_present_access_and_never_admin(gateway, wiki, app):
    write = {"name": "write_note", "arguments": {"path": "A", "content": "a"}}
    tokens = app.connect(choices={"access": "read"})
    reader = wiki.bearer(app.refresh(tokens, scope=BOTH).json()["access_token"])
    assert tool_names(reader) == READING_TOOLS
    long = {"name": "write_note", "arguments": {"path": "A", "content": "a" * 70_000}}
    for refused in (
        rpc(reader, "tools/call", write),
        rpc(reader, "tools/call", long),
        reader.put("/api/v1/pages/A", json={}),
        reader.save("A", "a"),
    ):
        assert refused.status_code == 403
        assert 'error="insufficient_scope"' in refused.headers["www-authenticate"]
        assert f'scope="{BOTH}"' in refused.headers["www-authenticate"]

    viewers = app.connect(VIEWER, {"access": "write"})
    assert viewers["scope"] == "wiki:read"
    assert "not allowed" in tool(wiki.bearer(viewers["access_token"]), "delete_note", path="Home")
    assert wiki.bearer(app.connect(OWNER)["access_token"]).get("/-/admin").status_code == 403

    tokens = app.connect()
    editor = wiki.bearer(tokens["access_token"])
    assert tool_names(editor) == READING_TOOLS | FOR_WRITERS
    gateway.cli("grant", wiki.slug, EDITOR, "viewer")
    assert tool_names(editor) == READING_TOOLS
    gateway.cli("revoke", wiki.slug, EDITOR)
    assert (status(wiki, tokens), error(app.refresh(tokens))) == (401, "invalid_grant")
    assert wiki.git("rev-list", "--count", "HEAD") == "1"


def test_a_token_is_no_other_kind_and_opens_no_other_wiki(gateway, wiki, app):
    tokens = app.connect()
    token = tokens["access_token"]
    assert status(gateway.new_wiki(), tokens) == 401
    assert (
        wiki.anonymous().get("/Home", headers={"Cookie": f"ottergate_session={token}"}).status_code
        == 401
    )
    assert status(wiki, {"access_token": tokens["refresh_token"]}) == 401
    assert error(app.refresh({"refresh_token": token})) == "invalid_grant"

    header, claims = jwt.get_unverified_header(token), token.split(".")[1]
    key = jwt.PyJWKSet.from_dict(app.http.get("/.well-known/jwks.json").json())[header["kid"]].key
    publics = [
        key.public_bytes(e, f)
        for e in (Encoding.PEM, Encoding.DER)
        for f in (PublicFormat.PKCS1, PublicFormat.SubjectPublicKeyInfo)
    ]
    for algorithm, secret in [("none", None), *(("HS256", public) for public in publics)]:
        signed = f"{b64url(json.dumps(header | {'alg': algorithm}).encode())}.{claims}"
        signature = b64url(hmac.digest(secret, signed.encode(), "sha256")) if secret else ""
        assert status(wiki, {"access_token": f"{signed}.{signature}"}) == 401

    gateway.cli("wiki", "delete", wiki.slug, "--yes")
    assert status(gateway.new_wiki(slug=wiki.slug), tokens) == 401


def test_tokens_expire_and_end_with_their_user(make_gateway):
    gateway = make_gateway().start()
    wiki = gateway.new_wiki()
    app = App(wiki)
    banned, dropped = app.connect(EDITOR), app.connect(VIEWER)
    gateway.cli("user", "disable", EDITOR)
    assert (status(wiki, banned), error(app.refresh(banned))) == (401, "invalid_grant")
    auth = f"dev_mode = true\nallow = {json.dumps([one for one in PEOPLE if one != VIEWER])}"
    gateway.configure(auth=auth, tables="[oauth]\naccess_token_seconds = 1")
    gateway.restart()
    assert (status(wiki, dropped), error(app.refresh(dropped))) == (401, "invalid_grant")
    client = wiki.bearer(app.connect(OWNER)["access_token"])
    wait_for(lambda: rpc(client, "ping").json().get("error") == "Token expired", "expiry")


def test_rotating_the_keys_signs_nobody_out(make_gateway):
    gateway = make_gateway().start()
    wiki = gateway.new_wiki()
    app, browser = App(wiki), wiki.sign_in(EDITOR)
    before = app.connect()
    gateway.cli("keys", "rotate")
    after = app.refresh(before).json()
    ids = [jwt.get_unverified_header(one["access_token"])["kid"] for one in (after, before)]
    assert [key["kid"] for key in app.http.get("/.well-known/jwks.json").json()["keys"]] == ids
    assert jwt.get_unverified_header(wiki.sign_in(OWNER).session_token())["kid"] == ids[0] != ids[1]
    gateway.restart()
    assert status(wiki, before) == status(wiki, after) == browser.get("/Home").status_code == 200


class Document(Handler):
    """Where a client keeps its metadata."""

    def answer(self):
        self.server.seen.append(self.path)
        usual = {"client_id": self.server.url + self.path, "client_name": "Documented"}
        usual["redirect_uris"] = ["http://localhost/cb"]
        faults = {
            "/other": {"client_id": "https://famous.example/client.json"},
            "/large": {"client_name": "x" * 20_000},
            "/secret": {"token_endpoint_auth_method": "client_secret_post"},
            "/script": {"redirect_uris": ["javascript:1"]},
        }
        if self.path == "/moved":
            return self.reply(b"", 302, [("Location", "/client.json")])
        self.reply(usual | faults.get(self.path, {}))


def test_a_client_can_be_known_by_its_metadata_document(make_gateway, wiki):
    open_wiki = make_gateway(tables='[outbound]\nallow = ["127.0.0.1"]').start().new_wiki()
    with serving(Document) as site:

        def app(path, wiki=open_wiki):
            return App(wiki, "http://localhost:4000/cb", client_id=site.url + path)

        def page(app, **changes):
            return app.gateway.sign_in(EDITOR).get(app.url(**changes), headers=NAVIGATION)

        assert "not a public" in page(app("/client.json", wiki)).text
        assert open_wiki.gateway.anonymous().get(app("/client.json").url()).status_code == 303
        assert site.seen == []

        good = app("/client.json")
        assert f"comes from 127.0.0.1:{site.port}" in html(page(good)).text
        assert status(open_wiki, good.refresh(good.connect()).json()) == 200
        assert site.seen == ["/client.json"]
        assert page(good, redirect_uri="https://evil.example/").status_code == 400
        for path in ("/other", "/large", "/secret", "/script", "/moved"):
            assert page(app(path)).status_code == 400
