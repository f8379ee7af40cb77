"""Clients that sign assertions, refresh late, or look for `offline_access`."""

import json
import secrets
import time

import jwt
import pytest

from harness.gateway import Gateway
from harness.oauth import App
from harness.standins import new_key
from harness.upstreams import Handler, serving

TYPE = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
KID, KEY = new_key()
JWKS = {"keys": [json.loads(jwt.algorithms.RSAAlgorithm.to_jwk(KEY.public_key())) | {"kid": KID}]}


class Site(Handler):
    def answer(self):
        self.server.seen.append(self.path)
        self.reply(self.server.files[self.path])


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    tables = '[outbound]\nallow = ["127.0.0.1"]\n[limits]\nfailed_tokens_per_minute = 999'
    gateway = Gateway(tmp_path_factory.mktemp("gateway"), tables=tables)
    yield gateway.start()
    gateway.stop()


@pytest.fixture
def site():
    with serving(Site) as site:
        site.files = {"/keys": JWKS}
        yield site


def documented(wiki, site, **metadata):
    usual = {"client_id": f"{site.url}/app.json", "redirect_uris": ["https://app.example/cb"]}
    site.files["/app.json"] = usual | {"token_endpoint_auth_method": "private_key_jwt"} | metadata
    return App(wiki, client_id=usual["client_id"])


def signed(app, key=KEY, **changes):
    claims = {"iss": app.id, "sub": app.id, "aud": f"{app.gateway.url}/oauth/token"}
    claims |= {"exp": time.time() + 60, "jti": secrets.token_hex()} | changes
    assertion = jwt.encode(claims, key, "RS256", {"kid": KID})
    return {"client_assertion_type": TYPE, "client_assertion": assertion}


@pytest.mark.parametrize("how", ["jwks_uri", "jwks", "registered"])
def test_a_client_with_only_private_key_jwt_connects_and_must_always_sign(wiki, site, how):
    keys = {"jwks": JWKS} if how == "jwks" else {"jwks_uri": f"{site.url}/keys"}
    if how == "registered":
        app = App(wiki, token_endpoint_auth_method="private_key_jwt", **keys)
        assert "client_secret" not in app.registration
    else:
        app = documented(wiki, site, **keys)
    # A registered client is known before any consent, and one with a document is not.
    expected = (401, "invalid_client") if how == "registered" else (400, "invalid_grant")
    guess = app.redeem("guessed", **signed(app))
    assert (guess.status_code, guess.json()["error"]) == expected
    assert site.seen == []
    code = app.consent()["code"]
    assert app.redeem(code).json()["error"] == "invalid_client"
    used = signed(app, aud=app.gateway.url)
    tokens = app.redeem(code, client_id=None, **used).raise_for_status().json()
    for wrong in [
        {},
        used,
        signed(app, new_key()[1]),
        signed(app, aud="https://other.example/oauth/token"),
        signed(app, aud=[app.gateway.url, "https://other.example"]),
        signed(app, iss="other"),
        signed(app, exp=time.time() - 120),
        signed(app, exp=time.time() + 86_400),
    ]:
        assert app.refresh(tokens, **wrong).json()["error"] == "invalid_client", wrong
    access = app.refresh(tokens, **signed(app)).json()["access_token"]
    assert wiki.api(access).get("/pages").is_success


def test_a_client_that_offers_both_may_sign_or_not(wiki, site):
    methods = ["private_key_jwt", "none"]
    app = documented(wiki, site, jwks=JWKS, token_endpoint_auth_methods_supported=methods)
    tokens = app.connect()
    assert app.refresh(tokens, **signed(app)).is_success
    assert app.refresh(tokens, **signed(app, new_key()[1])).status_code == 401


def test_keys_are_fetched_under_the_outbound_rule(wiki, site):
    app = documented(wiki, site, jwks_uri=f"http://127.0.0.2:{site.port}/keys")
    assert app.redeem(app.consent()["code"], **signed(app)).status_code == 503
    wiki.gateway.flush_log()
    assert (
        "not a public HTTPS" in wiki.gateway.events("a client's keys were not fetched")[0]["error"]
    )


def test_offline_access_is_offered_and_granted(gateway, wiki):
    metadata = gateway.anonymous().get("/.well-known/oauth-authorization-server").json()
    assert "offline_access" in metadata["scopes_supported"]
    assert (
        App(wiki).connect(scope="wiki:read offline_access")["scope"] == "wiki:read offline_access"
    )


def test_a_process_that_refreshes_late_signs_nobody_out(make_gateway):
    gateway = make_gateway().start()
    app = App(gateway.new_wiki())
    shared = app.connect()
    first = app.refresh(shared).json()
    gateway.sql("UPDATE refresh_tokens SET used_at = used_at - 3000")
    second = app.refresh(shared).raise_for_status().json()
    assert all(app.refresh(one).is_success for one in (first, second))
    gateway.configure(tables="[oauth]\nrefresh_grace_seconds = 60")
    assert gateway.reload() is None
    assert "family is revoked" in app.refresh(shared).text
