"""The management API, which the dashboard's forms share."""

import jsonschema
import openapi_spec_validator
import pytest

from harness import peers
from harness.agents import rpc
from harness.gateway import DEV_AUTH, EDITOR, OPERATOR, OWNER, PEOPLE, STRANGER, VIEWER, Wiki
from harness.machine import free_port, wait_for
from harness.oauth import App
from harness.visitor import SAME_ORIGIN, Visitor


@pytest.fixture
def owner(gateway):
    return gateway.manager(OWNER)


def ok(response):
    assert response.is_success, response.text
    return response.json()


def refused(response, status):
    assert response.status_code == status, response.text
    return response.json()["hint"]


def log(client, wiki):
    events = ok(client.get(f"/api/wikis/{wiki.slug}/audit"))["events"]
    return [(one["actor"], one["action"], one["as_operator"]) for one in events]


def test_every_route_is_refused_to_all_but_owners_and_operators(gateway, wiki, owner):
    document = ok(gateway.anonymous().get("/api/openapi.json"))
    openapi_spec_validator.validate(document)
    token, access_token = wiki.token(), App(wiki).connect(OWNER)["access_token"]
    values = {"slug": wiki.slug, "subject": EDITOR, "id": "1", "user": "1", "domain": "a.example"}
    body = values | {"confirm": wiki.slug, "to": EDITOR, "who": EDITOR, "disabled": True, "user": 1}
    values |= {"name": "crew", "who": EDITOR, "path": "Home"}
    body |= {"name": "crew", "email": EDITOR, "path": "Home", "page": "Home"}
    body |= {"new_slug": "taken", "id": 1, "since": "2020-01-01"}
    body["url"] = "https://localhost/a.git"
    people = [gateway.manager(who) for who in (EDITOR, VIEWER, STRANGER)]
    bearers = [token, access_token, wiki.sign_in(OWNER).session_token()]
    others = [Visitor(gateway.url, headers={"Authorization": f"Bearer {one}"}) for one in bearers]
    no_csrf_token = gateway.sign_in(OWNER)
    before, tried = gateway.sql("SELECT count(*) FROM audit"), 0

    for template, methods in document["paths"].items():
        url = template.format(**values) + f"?who={EDITOR}&q=x"
        for method, operation in methods.items():
            for client in [gateway.anonymous(), *others]:
                assert client.request(method, url, json=body).status_code == 401, (method, url)
            if method != "get":
                forged = no_csrf_token.request(method, url, json=body, headers=SAME_ORIGIN)
                assert forged.status_code == 403
            is_operators = template.startswith("/api/operator")
            makes_a_wiki = method == "put" and template.endswith("/archive")
            if ("{slug}" in template or is_operators) and not makes_a_wiki:
                tried += 1
                outsiders = (
                    people[2:] if "/tokens" in template or "/proposals" in template else people
                )
                for client in [*outsiders, *[owner] * is_operators]:
                    assert client.request(method, url, json=body).status_code == 403, (method, url)
                    form = body | {"do": operation["operationId"], "disabled": "true"}
                    form["confirmed"] = "true"
                    form["csrf_token"] = client.headers["X-CSRF-Token"]
                    # No form can name an operation that only reads.
                    status = 404 if method == "get" else 403
                    assert client.send_form("/app", **form).status_code == status, form
            if method == "get" and not is_operators and not template.endswith("/archive"):
                schema = operation["responses"]["200"]["content"]["application/json"]["schema"]
                jsonschema.validate(ok(owner.get(url)), schema)
    assert tried >= 27
    for page in ("", "/sharing", "/protection", "/activity", "/webhooks", "/settings", "/audit"):
        assert {one.get(f"/app/wikis/{wiki.slug}{page}").status_code for one in people} == {403}
    for page in ("", "/users", "/teams", "/plans", "/audit"):
        assert owner.get(f"/app/operator{page}").status_code == 403
    assert gateway.sql("SELECT count(*) FROM audit") == before


def test_no_token_manages_even_on_the_root_wikis_host(make_gateway):
    gateway = make_gateway(top='root_wiki = "main"').start()
    assert "operator" in refused(
        gateway.manager(OWNER).post("/api/wikis", json={"slug": "main"}), 403
    )
    wiki = gateway.new_wiki(slug="main")
    for token in (wiki.token(), App(wiki).connect(OWNER)["access_token"]):
        client = Visitor(gateway.url, headers={"Authorization": f"Bearer {token}"})
        assert client.get("/Home").status_code == 200
        assert client.get("/api/wikis/main/tokens").status_code == 401
        assert client.post("/api/wikis", json={"slug": "more"}).status_code == 401


def test_creating_gives_a_token_and_who_may_is_a_setting(make_gateway):
    gateway = make_gateway(auth=f'{DEV_AUTH}\nwiki_creators = ["domain:example.org"]').start()
    client = gateway.manager(PEOPLE[-1])
    made = ok(client.post("/api/wikis", json={"slug": "Team", "name": "The team"}))
    assert (made["slug"], made["visibility"]) == ("team", "private")
    assert Wiki(gateway, "team").api(made["token"]).get("/pages/Home").status_code == 200
    assert made["token"] not in client.get("/api/wikis/team/tokens").text
    for slug, status in {"team": 409, "www": 422, "a": 422, "../x": 422}.items():
        refused(client.post("/api/wikis", json={"slug": slug}), status)
    refused(gateway.manager(OWNER).post("/api/wikis", json={"slug": "mine"}), 403)
    ok(gateway.manager(OPERATOR).post("/api/wikis", json={"slug": "mine"}))


def test_sharing_changing_suspending_and_removing(gateway, wiki, owner):
    grants, person = f"/api/wikis/{wiki.slug}/grants", wiki.sign_in(STRANGER)

    def rights():
        explained = ok(owner.get(f"/api/wikis/{wiki.slug}/access", params={"who": STRANGER}))
        assert explained["permissions"] == person.me()["permissions"]
        return explained["permissions"]

    for bad, cause in {
        f"{STRANGER}, bob": "bob",
        "example.com": "domain:example.com",
        " ": "address",
    }.items():
        assert cause in refused(owner.post(grants, json={"subject": bad}), 422)
    refused(owner.post(grants, json={"subject": f"user:{person.me()['user']['id']}"}), 404)
    assert rights() == []
    pasted = f"A Stranger <{STRANGER.upper()}>; new@elsewhere.org\r\ngroup:a/b c, {OWNER}"
    rows = {row["label"]: row for row in ok(owner.post(grants, json={"subject": pasted}))["grants"]}
    assert (rows[OWNER]["role"], rows["new@elsewhere.org"]["can_sign_in"]) == ("owner", False)
    assert rights() == ["READ"]
    for change, expected in [
        ({"role": "editor"}, ["READ", "WRITE", "UPLOAD"]),
        ({"flags": ["read", "UPLOAD"]}, ["READ", "UPLOAD"]),
        ({"approved": False}, []),
        ({"approved": True}, ["READ", "UPLOAD"]),
    ]:
        ok(owner.patch(f"{grants}/{STRANGER}", json=change))
        assert rights() == expected
    for subject in (STRANGER, "group:a%2Fb c"):
        ok(owner.delete(f"{grants}/{subject}"))
    assert rights() == []
    ok(owner.patch(f"/api/wikis/{wiki.slug}/settings", json={"visibility": "internal"}))
    assert rights() == ["READ"]
    for attempt in (
        owner.delete(f"{grants}/{OWNER}"),
        owner.patch(f"{grants}/{OWNER}", json={"approved": False}),
    ):
        assert "last owner" in refused(attempt, 409)


def test_ownership_is_transferred_only_to_someone_in_the_wiki(gateway, wiki, owner):
    editor, transfer = gateway.manager(EDITOR), f"/api/wikis/{wiki.slug}/transfer"
    gateway.sign_in(STRANGER)
    refused(owner.post(transfer, json={"to": STRANGER}), 409)
    ok(owner.post(transfer, json={"to": EDITOR}))
    refused(owner.get(f"/api/wikis/{wiki.slug}"), 403)
    rows = ok(editor.get(f"/api/wikis/{wiki.slug}/grants"))["grants"]
    assert (rows[0]["label"], rows[0]["is_first_owner"], rows[-1]["role"]) == (
        EDITOR,
        True,
        "editor",
    )


def test_a_request_for_access_is_seen_and_answered(gateway, wiki, owner):
    grants, stranger = f"/api/wikis/{wiki.slug}/grants", wiki.sign_in(STRANGER)
    for answer in ("decline", "accept"):
        assert "is sent" in stranger.submit(stranger.open("/Home"), message="Please").text
        (request,) = ok(owner.get(grants))["requests"]
        assert (request["label"], request["message"]) == (STRANGER, "Please")
        if answer == "decline":
            ok(owner.delete(f"/api/wikis/{wiki.slug}/requests/{request['user']}"))
        else:
            ok(owner.post(grants, json={"subject": f"user:{request['user']}"}))
        assert ok(owner.get(grants))["requests"] == []
        assert stranger.get("/Home").status_code == (200 if answer == "accept" else 403)
    assert stranger.send_form("/auth/request-access").status_code == 403


def test_tokens_are_made_used_regenerated_and_revoked(wiki, owner):
    tokens = f"/api/wikis/{wiki.slug}/tokens"
    refused(owner.post(tokens, json={"role": "owner"}), 422)
    old = ok(owner.post(tokens, json={"name": "Backup", "role": "viewer", "expires_in_days": 7}))
    assert wiki.api(old["token"]).delete("/pages/Home").status_code == 403
    wait_for(lambda: ok(owner.get(tokens))["tokens"][0]["last_used_at"], "its use to be noted")
    new = ok(owner.post(f"{tokens}/{old['token_id']}/regenerate"))
    assert [wiki.api(one["token"]).get("/pages").status_code for one in (old, new)] == [401, 200]
    (row,) = ok(owner.get(tokens))["tokens"]
    assert (row["name"], row["role"], bool(row["expires_at"])) == ("Backup", "viewer", True)

    theirs, foreign = wiki.token("--user", EDITOR), wiki.gateway.new_wiki().token()
    refused(owner.post(f"{tokens}/{theirs.split('_')[1]}/regenerate"), 403)
    refused(owner.delete(f"{tokens}/{foreign.split('_')[1]}"), 404)
    assert wiki.api(theirs).get("/pages").status_code == 200
    ok(owner.delete(f"{tokens}/{theirs.split('_')[1]}"))
    assert wiki.api(theirs).get("/pages").status_code == 401


def test_a_person_ends_their_own_sessions_clients_and_account(gateway, wiki, owner):
    who = PEOPLE[5]
    gateway.cli("grant", wiki.slug, who, "editor")
    me, elsewhere, token = gateway.manager(who), wiki.sign_in(who), wiki.token("--user", who)
    other = next(one for one in ok(me.get("/api/me/sessions"))["sessions"] if not one["is_current"])
    agent = wiki.bearer(App(wiki).connect(who)["access_token"])
    (client,) = ok(me.get("/api/me/clients"))["clients"]
    for path in (f"/api/me/sessions/{other['id']}", f"/api/me/clients/{client['id']}"):
        refused(owner.delete(path), 404)
        ok(me.delete(path))
    assert elsewhere.get("/Home").status_code == rpc(agent, "ping").status_code == 401

    (only,) = ok(me.get("/api/me"))["identities"]
    assert "link another" in refused(me.delete("/api/me/identities", params=only), 409)
    assert "transfer" in refused(owner.delete("/api/me", params={"confirm": OWNER}), 409)
    refused(me.delete("/api/me", params={"confirm": "yes"}), 422)
    ok(me.delete("/api/me", params={"confirm": who}))
    assert me.get("/api/me").status_code == wiki.bearer(token).get("/Home").status_code == 401
    assert wiki.sign_in(who).get("/Home").status_code == 403


def test_a_linked_provider_is_unlinked(make_gateway, oidc):
    gateway = make_gateway()
    gateway.configure(tables=oidc.table(gateway))
    me, other = gateway.start().manager(OWNER), gateway.anonymous()
    linking = gateway.sign_in(OWNER)
    oidc.walk(
        linking,
        linking.submit(linking.open("/app/account"), "[action$=link]"),
        oidc.account("owner"),
    )
    oidc.walk(other, other.open("/auth/login?provider=company"), "owner")
    assert other.me()["authenticated"]
    ok(me.delete("/api/me/identities", params=ok(me.get("/api/me"))["identities"][1]))
    assert [one["provider"] for one in ok(me.get("/api/me"))["identities"]] == ["dev"]
    assert not other.me()["authenticated"]


def test_a_deleted_wiki_is_restorable_for_30_days_and_bequeaths_nothing(gateway, wiki, owner):
    editor, token, address = wiki.sign_in(EDITOR), wiki.token(), f"/api/wikis/{wiki.slug}"
    editor.save("Secret", "old text")
    assert editor.get("/Secret").status_code == 200
    refused(owner.delete(address, params={"confirm": "yes"}), 422)
    ok(owner.delete(address, params={"confirm": wiki.slug}))
    assert editor.get("/Secret").status_code == 404

    refused(gateway.manager(STRANGER).post("/api/wikis", json={"slug": wiki.slug}), 409)
    gateway.cli("wiki", "create", wiki.slug, "--owner", STRANGER)
    assert editor.get("/Secret").status_code == wiki.bearer(token).get("/Secret").status_code == 401
    assert wiki.sign_in(EDITOR).get("/Home").status_code == 403
    assert wiki.sign_in(STRANGER).get("/Secret").status_code == 404
    assert [action for _, action, _ in log(gateway.manager(STRANGER), wiki)][-1] == "wiki.create"
    assert OWNER not in str(log(gateway.manager(STRANGER), wiki))

    (deleted,) = ok(owner.get("/api/wikis"))["deleted"]
    restore = f"/api/me/deleted-wikis/{deleted['id']}/restore"
    refused(gateway.manager(EDITOR).post(restore, json={"slug": "stolen"}), 404)
    refused(owner.post(restore), 409)
    ok(owner.post(restore, json={"slug": "back-again"}))
    back = Wiki(gateway, "back-again")
    assert "old text" in back.sign_in(EDITOR).get("/Secret").text
    assert back.api().get("/search?q=old").json()["total"] == 1
    assert back.bearer(token).get("/Secret").status_code == 401

    gateway.cli("wiki", "delete", back.slug)
    gateway.cli("wiki", "restore", back.slug)
    gateway.cli("wiki", "delete", back.slug)
    gateway.sql("UPDATE wikis SET deleted_at = deleted_at - 30 * 86400")
    refused(owner.post(restore), 404)
    gateway.restart()
    wait_for(lambda: not gateway.sql("SELECT 1 FROM wikis WHERE deleted_at > 0"), "the purge")
    assert not list(gateway.data.glob("deleted/*"))


def test_a_custom_domain_is_proved_by_dns_or_set_by_the_operator(make_gateway):
    port, name = free_port(), "docs.example.test"
    gateway = make_gateway(tables=f'[outbound]\ndns_server = "127.0.0.1:{port}"').start()
    wiki, rival, owner = gateway.new_wiki(), gateway.new_wiki(), gateway.manager(OWNER)
    domains, token = f"/api/wikis/{wiki.slug}/domains", wiki.token()

    def status(host):
        return gateway.raw(
            "GET", "/Home", [("Host", host), ("Authorization", f"Bearer {token}")]
        ).status

    for bad in (rival.host.split(":")[0], "localhost", "10.0.0.1", "a b.example", "a.example/api"):
        refused(owner.post(domains, json={"domain": bad}), 422)
    (claim,) = ok(owner.post(domains, json={"domain": "https://Docs.Example.test/"}))["domains"]
    ok(owner.post(f"/api/wikis/{rival.slug}/domains", json={"domain": name}))
    refused(owner.post(f"{domains}/{name}/verify", json={"without_proof": True}), 403)
    with peers.dns_server(port, [(claim["txt_name"], claim["txt_value"])]):
        assert "TXT" in refused(owner.post(f"/api/wikis/{rival.slug}/domains/{name}/verify"), 409)
        assert status(name) == 404
        ok(owner.post(f"{domains}/{name}/verify"))
    assert status(name) == status(f"{name.upper()}.") == 200
    ok(owner.delete(f"{domains}/{name}"))
    assert status(name) == 404
    gateway.cli("wiki", "set", wiki.slug, "--domain", name)
    assert status(name) == 200
    gateway.cli("wiki", "set", rival.slug, "--domain", name)
    assert status(name) == 401


def test_a_browser_signs_in_and_an_agent_connects_on_a_custom_domain(make_gateway):
    gateway = make_gateway(host="platform.localhost").start()
    wiki = gateway.new_wiki()
    gateway.cli("wiki", "set", wiki.slug, "--domain", "custom.localhost")
    url = f"http://custom.localhost:{gateway.port}"
    assert Visitor(url).sign_in(EDITOR).save("Page", "x").status_code == 302
    token = App(wiki).connect(resource=f"{url}/mcp")["access_token"]
    assert rpc(Visitor(url, headers={"Authorization": f"Bearer {token}"}), "ping").is_success


def test_the_log_shows_owners_their_wiki_and_operators_everything(make_gateway):
    gateway = make_gateway(tables="[audit]\nretention_days = 2").start()
    wiki, other = gateway.new_wiki(), gateway.new_wiki()
    owner, operator, address = (
        gateway.manager(OWNER),
        gateway.manager(OPERATOR),
        f"/api/wikis/{wiki.slug}",
    )
    assert wiki.sign_in(OPERATOR).get("/Home").status_code == 403
    refused(operator.post(f"{address}/tokens"), 403)
    ok(operator.post(f"{address}/grants", json={"subject": OPERATOR, "role": "owner"}))
    wiki.sign_in(EDITOR)
    App(wiki).connect()
    token = ok(owner.post(f"{address}/tokens"))["token"]
    ok(owner.patch(f"{address}/settings", json={"visibility": "public"}))
    assert log(owner, wiki)[:6] == [
        (OWNER, "wiki.set", False),
        (OWNER, "token.create", False),
        (EDITOR, "consent.give", False),
        (EDITOR, "wiki.sign-in", False),
        (OPERATOR, "grant.set", True),
        ("Command line", "grant.set", True),
    ]
    everything = operator.get("/api/operator/audit")
    assert {None, wiki.slug, other.slug} == {one["wiki"] for one in everything.json()["events"]}
    assert "sign-in" in {one["action"] for one in everything.json()["events"]}
    assert token.split("_")[2] not in everything.text

    ok(
        owner.post(
            f"{address}/grants", json={"subject": " ".join(f"{n}@a.org" for n in range(120))}
        )
    )
    first = ok(owner.get(f"{address}/audit"))
    assert (
        ok(owner.get(f"{address}/audit", params={"before": first["next_before"]}))["next_before"]
        is None
    )
    gateway.sql("UPDATE audit SET at = at - 3 * 86400 WHERE action != 'wiki.set'")
    # More than are removed at once.
    gateway.sql("""INSERT INTO audit (at, actor, as_operator, action, detail)
        SELECT 0, '', FALSE, '', '' FROM audit AS one, audit AS other""")
    gateway.restart()
    wait_for(lambda: log(owner, wiki) == [(OWNER, "wiki.set", False)], "old entries to go")


def test_an_operator_sees_the_platform_and_disables_a_wiki_or_a_user(gateway, wiki):
    operator, person, token = gateway.manager(OPERATOR), wiki.sign_in(PEOPLE[6]), wiki.bearer()

    def row():
        return ok(operator.get("/api/operator/wikis", params={"search": wiki.slug}))["wikis"][0]

    assert wiki.api().get("/pages").is_success
    assert (row()["awake"], row()["owner"], row()["disk_bytes"] > 0) == (False, OWNER, True)
    token.get("/Home")
    assert row()["awake"]
    for disabled in (True, False):
        ok(operator.patch(f"/api/operator/wikis/{wiki.slug}", json={"disabled": disabled}))
        paths = ("/Home", "/api/v1/pages", "/.git/info/refs?service=git-upload-pack")
        assert {token.get(path).status_code for path in paths} == {403 if disabled else 200}
    (user,) = ok(operator.get("/api/operator/users", params={"search": PEOPLE[6].upper()}))["users"]
    refused(operator.patch(f"/api/operator/users/{user['id']}", json={"plan": "gold"}), 422)
    ok(operator.patch(f"/api/operator/users/{user['id']}", json={"disabled": True}))
    assert not person.me()["authenticated"]
