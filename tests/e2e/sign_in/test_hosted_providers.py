"""Wrong tokens, and the presets, against stand-ins."""

import socket
import time
from concurrent.futures import ThreadPoolExecutor

import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from playwright.sync_api import expect

from harness.gateway import Gateway
from harness.peers import provider_table
from harness.standins import Github, Issuer, attempt, cause_of_failure, new_key, user
from harness.upstreams import serving

ALLOW = 'allow = ["domain:example.com"]'


@pytest.fixture(scope="module")
def issuer_server():
    with serving(Issuer) as server:
        yield server


@pytest.fixture
def issuer(issuer_server):
    Issuer.reset(issuer_server)
    return issuer_server


@pytest.fixture(scope="module")
def generic(tmp_path_factory, issuer_server):
    gateway = Gateway(tmp_path_factory.mktemp("gateway"))
    keys = {"kind": "oidc", "issuer": issuer_server.url, "client_id": "wiki"}
    gateway.configure(auth=ALLOW, tables=provider_table(gateway.folder, "only", **keys))
    yield gateway.start()
    gateway.stop()


@pytest.fixture
def preset(make_gateway, issuer):
    def start(kind, auth=ALLOW, gateway=None, **keys):
        gateway = gateway or make_gateway()
        keys = (
            {"kind": kind, "client_id": "wiki"}
            | ({} if "url" in keys else {"issuer": issuer.url})
            | keys
        )
        gateway.configure(auth=auth, tables=provider_table(gateway.folder, "only", **keys))
        gateway.restart()
        return gateway

    return start


def soon(seconds):
    return lambda: int(time.time()) + seconds


@pytest.mark.parametrize(
    ("claims", "cause"),
    [
        ({"nonce": "other"}, "another sign-in"),
        ({"nonce": None}, "another sign-in"),
        ({"iss": "https://other.example"}, "another issuer"),
        ({"aud": "other"}, "another client"),
        ({"aud": ["wiki", "other"]}, "another client"),
        ({"azp": "other"}, "another client"),
        ({"exp": soon(-120)}, "expired"),
        ({"exp": None}, "expired"),
        ({"iat": soon(200)}, "from the future"),
        ({"nbf": soon(200)}, "from the future"),
        ({"sub": None}, "names nobody"),
        ({"sub": "2", "email_verified": "false"}, "verified no email"),
    ],
)
def test_a_token_with_a_wrong_claim_is_refused(generic, issuer, claims, cause):
    issuer.claims |= {name: value() if callable(value) else value for name, value in claims.items()}
    page = attempt(generic)
    assert (page.status_code, cause in page.text) == (403, True)


def test_a_clock_a_little_ahead_is_accepted(generic, issuer):
    issuer.claims |= {"iat": soon(55)(), "nbf": soon(55)(), "aud": ["wiki", "api"], "azp": "wiki"}
    assert user(generic)["email"] == "ann@example.com"
    assert issuer.asked["scope"] == "openid email profile"


@pytest.mark.parametrize("algorithm", ["none", "HS256", "RS512", "RS256"])
def test_a_token_with_a_wrong_algorithm_or_key_is_refused(generic, issuer, algorithm):
    key = {"none": None, "HS256": "k" * 32, "RS512": issuer.key[1], "RS256": new_key()[1]}[
        algorithm
    ]
    issuer.sign = lambda claims: jwt.encode(claims, key, algorithm, {"kid": issuer.key[0]})
    assert attempt(generic).status_code == 403


def test_a_callback_from_another_issuer_or_with_an_error_redeems_no_code(generic, issuer):
    for callback in [{"iss": "https://other.example"}, {"error": "access_denied<b>"}]:
        issuer.callback = callback
        page = attempt(generic)
        assert (page.status_code, "<b>" in page.text) == (403, False)
    assert not any(path == "/token" for path, _ in issuer.seen)


def test_keys_are_cached_and_refetched_at_a_bounded_rate(preset, issuer):
    gateway = preset("oidc")

    def fetches():
        return sum(path == "/keys" for path, _ in issuer.seen)

    assert all(user(gateway) for _ in range(3))
    assert fetches() == 1
    issuer.key = new_key()
    assert user(gateway)
    issuer.sign = lambda claims: jwt.encode(claims, issuer.key[1], "RS256", {"kid": "unknown"})
    assert not any(user(gateway) for _ in range(10))
    assert fetches() == 2


def test_userinfo_must_be_about_the_same_subject_and_groups_may_be_nested(preset, issuer):
    issuer.claims = {"sub": "1", "email_verified": True}
    issuer.info = {"sub": "2", "email": "ann@example.com", "realm": {"roles": "staff"}}
    gateway = preset(
        "oidc", 'allow = ["group:staff"]', groups_claim="realm.roles", scopes=["roles"]
    )
    assert "someone else" in attempt(gateway).text
    issuer.info["sub"] = "1"
    # The token's `email_verified` does not speak for userinfo's address.
    assert user(gateway)["email"] is None
    assert issuer.asked["scope"] == "openid roles"
    assert user(preset("oidc", trust_email=True))["email"] == "ann@example.com"


def test_a_provider_that_is_wrong_or_slow_gets_a_page_that_says_so(preset, issuer):
    issuer.metadata = {"issuer": "https://other.example"}
    gateway = preset("oidc")
    assert attempt(gateway).status_code == 502
    assert "calls itself" in cause_of_failure(gateway)
    assert "calls itself" in gateway.refused("check")

    with socket.create_server(("127.0.0.1", 0)) as silent, ThreadPoolExecutor() as pool:
        preset("oidc", gateway=gateway, issuer=f"http://127.0.0.1:{silent.getsockname()[1]}")
        waiting = [pool.submit(attempt, gateway) for _ in range(3)]
        assert gateway.new_wiki().bearer().get("/").status_code == 200
        assert all("not working right now" in one.result().text for one in waiting)


def test_google(preset, issuer):
    gateway = preset("google", hosted_domain="x.org")
    issuer.claims |= {"iss": issuer.url.removeprefix("http://"), "hd": "example.com"}
    assert user(gateway)
    assert issuer.asked["hd"] == "x.org"
    issuer.claims |= {"sub": "2", "email": "bo@x.org", "hd": "x.org"}
    assert not user(gateway)


def test_microsoft(preset, issuer):
    issuer.metadata = {"issuer": f"{issuer.url}/{{tenantid}}/v2.0"}
    gateway = preset("microsoft", issuer=f"{issuer.url}/common/v2.0")
    token = {"sub": "1", "tid": "t1", "iss": f"{issuer.url}/t1/v2.0", "email": "ann@example.com"}
    for claims, admitted in [
        ({}, False),
        ({"email_verified": True}, False),
        ({"xms_edov": True, "tid": "t2"}, False),
        ({"xms_edov": True, "tid": None, "iss": issuer.metadata["issuer"]}, False),
        ({"xms_edov": True}, True),
    ]:
        issuer.claims = token | claims
        assert bool(user(gateway)) == admitted, claims

    pinned = preset("microsoft", issuer=f"{issuer.url}/common/v2.0", tenant="t1")
    issuer.claims = token
    assert user(pinned)["email"] == "ann@example.com"
    issuer.claims = token | {"tid": "t2", "iss": f"{issuer.url}/t2/v2.0"}
    assert not user(pinned)


def test_apple_in_chromium(preset, issuer, tmp_path, page):
    key = ec.generate_private_key(ec.SECP256R1())
    form = (
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        serialization.NoEncryption(),
    )
    (tmp_path / "key.p8").write_bytes(key.private_bytes(*form))

    def accepts(secret):
        claims = jwt.decode(secret, key.public_key(), ["ES256"], audience=issuer.url, issuer="TEAM")
        return (claims["sub"], jwt.get_unverified_header(secret)["kid"]) == ("wiki", "KEY")

    issuer.accepts = accepts
    issuer.claims["email_verified"] = "true"
    issuer.callback = {
        "user": '{"name": {"firstName": "Zoë", "lastName": "B"}, "email": "x@x.org"}'
    }
    keys = {"team_id": "TEAM", "key_id": "KEY", "private_key_file": str(tmp_path / "key.p8")}
    gateway = preset("apple", secret=None, **keys)
    for _ in range(2):
        page.goto(f"{gateway.url}/app")
        page.get_by_role("button", name="Go").click()
        expect(page.locator(".account bdi")).to_have_text("Zoë B")
        gateway.cli("user", "sign-out", "ann@example.com")
        issuer.callback = {}


def test_github(preset):
    with serving(Github) as github:
        gateway = preset("github", url=github.url)
        Github.reset(github)
        github.user = {"id": 7, "login": "ann", "name": None, "email": "public@example.com"}
        other = {"email": "other@example.com", "primary": False, "verified": True}
        github.emails = [{"email": "ann@example.com", "primary": True, "verified": False}]
        assert not user(gateway)
        github.emails[0]["verified"] = True
        ann = user(gateway)
        assert (ann["email"], ann["name"]) == ("ann@example.com", "ann")
        github.user["login"] = "renamed"
        assert user(gateway)["id"] == ann["id"]
        github.user, github.emails = {"id": 8, "login": "ann"}, [other | {"primary": True}]
        assert user(gateway)["id"] != ann["id"]
        github.codes_expire = True
        assert "did not accept its own code" in attempt(gateway).text
        assert "only answers" in gateway.cli("check")


def test_workos_keeps_the_upstream_accounts_so_that_one_can_leave_it(preset, issuer, tmp_path):
    (tmp_path / "key").write_text("sk_test\n")
    issuer.claims["sub"] = "user_01"
    issuer.identities = [
        {"type": "OAuth", "provider": "GoogleOAuth", "idp_id": "108"},
        {"type": "OAuth", "provider": "GitHubOAuth", "idp_id": "7"},
    ]
    gateway = preset("workos", api_url=issuer.url, api_key_file=str(tmp_path / "key"))
    ann = user(gateway)
    assert ("/user_management/users/user_01/identities", {}) in issuer.seen
    stored = [
        (one["provider"], one["subject"])
        for one in gateway.listing("user", "list")[0]["identities"]
    ]
    assert stored == [
        (issuer.url, "user_01"),
        ("https://accounts.google.com", "108"),
        ("https://github.com", "7"),
    ]

    with serving(Github) as github:
        # The stand-in cannot be at GitHub's own address.
        gateway.sql("UPDATE identities SET provider = ? WHERE subject = '7'", github.url)
        Github.reset(github)
        assert user(preset("github", gateway=gateway, url=github.url)) == ann
    gateway.flush_log()
    assert not any(secret in gateway.log() for secret in ("sk_test", "s3cret", "gho_token", "eyJ"))
