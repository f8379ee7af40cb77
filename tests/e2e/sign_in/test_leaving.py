"""Those who leave their provider are out here too."""

import secrets
import time

import jwt
import pytest

from harness.gateway import OWNER
from harness.oauth import App
from harness.passkeys import Key
from harness.peers import provider_table
from harness.standins import Issuer, new_key
from harness.upstreams import serving
from harness.visitor import Visitor

AUTH = 'allow = ["domain:example.com"]\npasskeys = true\n'
LOGOUT = "/auth/backchannel-logout"
DAY = 86_400


@pytest.fixture
def issuer():
    with serving(Issuer) as server:
        Issuer.reset(server)
        server.claims["email"] = OWNER
        yield server


@pytest.fixture
def start(make_gateway, issuer):
    def start(more=""):
        gateway = make_gateway()
        table = provider_table(
            gateway.folder, "only", kind="oidc", client_id="wiki", issuer=issuer.url
        )
        gateway.configure(auth=AUTH + more, tables=table)

        def sign_in(email=None):
            client = gateway.anonymous()
            client.open("/auth/login?provider=only&return_to=/auth/me").raise_for_status()
            return client

        def link(person):
            person.submit(person.open("/app/account"), "[action$=link]").raise_for_status()

        gateway.sign_in, gateway.link = sign_in, link
        return gateway.start()

    return start


def age(gateway, days):
    gateway.sql("UPDATE identities SET proved_at = proved_at - ?", days * DAY)


def test_nothing_ends_by_age_if_the_config_turns_that_off(start):
    gateway = start("max_session_hours = 0\npause_after_days = 0")
    wiki, person, key = gateway.new_wiki(), gateway.sign_in(), Key(gateway)
    key.add_to(person)
    age(gateway, 1000)
    gateway.sql("UPDATE sessions SET created_at = 1")
    assert person.me()["authenticated"]
    assert wiki.api().get("/pages").is_success
    assert key.sign_in().me()["user"]["email"] == OWNER


def test_a_session_ends_at_its_longest_life_however_much_it_is_used(start):
    gateway = start("max_session_hours = 2")
    wiki, person = gateway.new_wiki(), gateway.sign_in()
    assert person.open(wiki.url).is_success
    for is_live in (True, False):
        gateway.sql("UPDATE sessions SET created_at = created_at - 3600")
        assert [person.me(host)["authenticated"] for host in ("", wiki.url)] == [is_live] * 2


def test_everything_pauses_until_they_sign_in_through_their_provider(start):
    gateway = start("pause_after_days = 10")
    wiki, key = gateway.new_wiki(), Key(gateway)
    gateway.link(key.accept(gateway.cli("user", "invite", OWNER)))
    person, app = gateway.manager(OWNER), App(wiki)
    tokens = app.connect()
    script = gateway.cli("management-token", "create", "--user", OWNER, "--name", "CI")
    script = Visitor(gateway.url, headers={"Authorization": f"Bearer {script}"})
    service = wiki.api(wiki.token("--user", "editor@example.com"))
    clients = [wiki.api(), wiki.api(tokens["access_token"])]

    def statuses():
        return {one.get("/pages").status_code for one in clients} | {
            script.get("/api/wikis").status_code
        }

    (linked,) = person.get("/api/me").json()["identities"]
    assert person.request("DELETE", "/api/me/identities", json=linked).status_code == 409
    age(gateway, 9)
    assert key.sign_in().me()["authenticated"]
    assert statuses() == {200}
    age(gateway, 1)
    assert statuses() == {401}
    assert "signs in again" in clients[0].get("/pages").json()["error"]
    assert "paused" in app.refresh(tokens).text
    assert not person.me()["authenticated"]
    assert "not signed in with only" in key.sign_in().last.text.lower()
    assert service.get("/pages").is_success
    gateway.sign_in()
    assert statuses() == {200}
    assert app.refresh(tokens).is_success
    assert key.sign_in().me()["authenticated"]


def test_someone_with_no_provider_ends_the_pause_by_their_passkey(start):
    gateway = start("pause_after_days = 10")
    api, key = gateway.new_wiki().api(), Key(gateway)
    key.accept(gateway.cli("user", "invite", OWNER))
    age(gateway, 100)
    assert api.get("/pages").status_code == 401
    assert key.sign_in().me()["user"]["email"] == OWNER
    assert api.get("/pages").is_success


def test_an_address_that_a_link_proved_lasts_unless_the_provider_renames_them(start, issuer):
    gateway = start("pause_after_days = 90")
    key = Key(gateway)
    person = key.accept(gateway.cli("user", "invite", "ann@example.com"))
    issuer.claims["email"] = "private@example.com"
    gateway.link(person)
    age(gateway, 40)
    assert gateway.sign_in().me()["user"]["email"] == "ann@example.com"
    for email in ("ann@example.com", "ann.b@example.com"):
        issuer.claims["email"] = email
        gateway.sign_in()
    assert key.sign_in().me()["user"]["email"] == "ann.b@example.com"
    issuer.claims |= {"sub": "2", "email": "ann@example.com"}
    assert gateway.sign_in().me()["user"]["id"] != person.me()["user"]["id"]


@pytest.mark.parametrize("names_session", [True, False])
def test_signing_out_at_the_real_provider_signs_out_here(make_gateway, oidc, names_session):
    gateway = make_gateway()
    client = {"backchannel_logout_uri": gateway.url + LOGOUT}
    client["backchannel_logout_session_required"] = names_session
    gateway.configure(auth=AUTH, tables=oidc.table(gateway, client=client))
    wiki = gateway.start().new_wiki()
    laptop, phone, other = browsers = [gateway.anonymous() for _ in range(3)]
    for one, login in zip(browsers, ["owner", "owner", "editor"], strict=True):
        oidc.walk(one, one.open("/auth/login?provider=company"), oidc.account(login))
    assert laptop.open(wiki.url).is_success
    laptop.submit(laptop.open(f"{oidc.url}/session/end"), logout="yes")
    assert not laptop.me(wiki.url)["authenticated"]
    assert [one.me()["authenticated"] for one in (laptop, phone, other)] == [
        False,
        names_session,
        True,
    ]


def test_a_logout_token_must_be_the_providers_for_us_fresh_and_no_id_token(start, issuer):
    gateway = start()
    issuer.claims["sid"] = "s1"
    person, now = gateway.sign_in(), int(time.time())

    def token(sign=issuer.sign, **changes):
        claims = {"iss": issuer.url, "aud": "wiki", "sub": "1", "iat": now, "exp": now + 120}
        claims |= {
            "jti": secrets.token_hex(),
            "events": {"http://schemas.openid.net/event/backchannel-logout": {}},
        }
        return sign(
            {name: value for name, value in (claims | changes).items() if value is not None}
        )

    def send(token):
        return gateway.anonymous().post(LOGOUT, data={"logout_token": token}).status_code

    for false in [
        token(aud="another"),
        token(aud=["wiki", "another"]),
        token(nonce="n"),
        token(iss="https://other.example"),
        token(events=None),
        token(events={"other": {}}),
        token(sub=None),
        token(jti=None),
        token(iat=None),
        token(exp=now - 600),
        token(iat=now - DAY, exp=None),
        token(lambda claims: jwt.encode(claims, new_key()[1], "RS256")),
        token(lambda claims: jwt.encode(claims, None, "none")),
        "",
    ]:
        assert send(false) == 400
    for of_another in [token(sid="s2"), token(sub="2"), token(sub="2", sid="s1")]:
        assert send(of_another) == 200
    assert person.me()["authenticated"]
    assert send(token(sub=None, sid="s1")) == 200
    assert not person.me()["authenticated"]
    assert send(used := token()) == 200
    person = gateway.sign_in()
    assert send(used) == 400
    assert person.me()["authenticated"]
