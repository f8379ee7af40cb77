"""What real providers send, as their documents describe it, and what each proves."""

import ssl

import jwt
import pytest

from harness.gateway import OWNER
from harness.machine import free_port
from harness.peers import provider_table
from harness.standins import SECRET, Github, Issuer, attempt, cause_of_failure, new_key, user
from harness.tls import CA
from harness.upstreams import serving

ALLOW = 'allow = ["domain:example.com"]'


@pytest.fixture
def issuer():
    with serving(Issuer) as server:
        Issuer.reset(server)
        yield server


@pytest.fixture
def github():
    with serving(Github) as server:
        Github.reset(server)
        yield server


@pytest.fixture
def gateway(make_gateway, issuer):
    """`provide` starts it, or reloads it, with one provider."""
    gateway = make_gateway()

    def provide(kind, auth=ALLOW, tables="", **keys):
        keys = {"kind": kind, "client_id": "wiki"} | keys
        keys |= {} if "url" in keys or "issuer" in keys else {"issuer": issuer.url}
        gateway.configure(auth=auth, tables=provider_table(gateway.folder, "only", **keys) + tables)
        assert gateway.reload() is None if gateway.process else gateway.start()

    gateway.provide = provide
    return gateway


def logged(gateway):
    gateway.flush_log()
    return gateway.log()


def test_google_shows_that_someone_belongs_to_a_domain_only_by_hd(gateway, issuer):
    gateway.provide("google", "open_signup = true", hosted_domain="example.com")
    for hd in (None, "other.org"):
        issuer.claims["hd"] = hd
        assert "not an account of the Google Workspace" in attempt(gateway).text

    gateway.provide("google", 'allow = ["*@example.com", "*@gmail.com", "bo@example.com"]')
    wiki = gateway.new_wiki()
    gateway.cli("grant", wiki.slug, "domain:example.com", "viewer")
    for email, hd, admitted in [
        ("ann@example.com", None, False),
        # The operator has added this user, whom the domain admits.
        (OWNER, None, False),
        ("ann@example.com", "example.com", True),
        ("cy@gmail.com", None, True),
        ("bo@example.com", None, True),
    ]:
        issuer.claims |= {"sub": email, "email": email, "hd": hd}
        assert bool(user(gateway)) == admitted, email
        assert admitted or "personal Google account" in attempt(gateway).text
    assert attempt(wiki).json()["permissions"] == []
    assert wiki.bearer().get("/").status_code == 200


def test_a_personal_google_account_that_got_in_before_loses_what_it_had(gateway, issuer):
    gateway.provide("google", "open_signup = true")
    issuer.claims["email"] = "ann@example.com"
    wiki = gateway.new_wiki()
    assert user(gateway)
    gateway.cli("grant", wiki.slug, "ann@example.com", "viewer")
    script = wiki.bearer(wiki.token("--user", "ann@example.com"))
    gateway.provide("google", "open_signup = true", hosted_domain="example.com")
    assert not user(gateway)
    assert script.get("/").status_code == 401


def test_a_personal_google_account_does_not_get_in_as_a_colleague(gateway, issuer, oidc):
    company = oidc.table(gateway)
    gateway.provide("google", tables=company)
    ann = gateway.anonymous()
    oidc.walk(ann, ann.open("/auth/login?provider=company"), oidc.account("ann"))
    assert gateway.anonymous().open("/auth/login?provider=only").status_code == 403
    assert ann.me()["authenticated"]
    assert len(gateway.listing("user", "list")[0]["identities"]) == 1


def entra(gateway, issuer, auth=ALLOW, **keys):
    issuer.metadata = {"issuer": f"{issuer.url}/t1/v2.0"}
    gateway.provide("microsoft", auth, issuer=f"{issuer.url}/t1/v2.0", tenant="t1", **keys)
    return {"sub": "1", "tid": "t1", "iss": issuer.metadata["issuer"], "email": "ann@example.com"}


def test_entra_vouches_for_members_and_for_guests_only_by_xms_edov(gateway, issuer):
    token = entra(gateway, issuer)
    guest = {"idp": "https://sts.windows.net/t2/"}
    for claims, admitted in [
        ({"xms_edov": False}, False),
        ({"xms_edov": "0"}, False),
        (guest, False),
        ({"idp": "live.com"}, False),
        ({"acct": 1}, False),
        (guest | {"xms_edov": True}, True),
        ({"idp": "https://sts.windows.net/t1/"}, True),
        ({"acct": 0, "xms_edov": False}, True),
    ]:
        issuer.claims = token | claims
        assert bool(user(gateway)) == admitted, claims


def test_the_operator_names_the_claim_that_has_the_address(gateway, issuer):
    issuer.claims = entra(gateway, issuer) | {"email": None, "upn": "Ann@example.com"}
    assert "email_claim" in attempt(gateway).text
    entra(gateway, issuer, email_claim="upn")
    assert user(gateway)["email"] == "ann@example.com"
    # The flag is about the guest's `email`.
    issuer.claims |= {"sub": "2", "upn": "bo@example.com", "email": "bo@x.org"}
    issuer.claims |= {"acct": 1, "xms_edov": True}
    assert not user(gateway)
    for kind, key in [("microsoft", "tenant"), ("oidc", "trust_email")]:
        keys = {"kind": kind, "issuer": issuer.url, "client_id": "x", "email_claim": "upn"}
        gateway.configure(tables=provider_table(gateway.folder, "only", **keys))
        assert f"set {key} too" in gateway.reload()


@pytest.mark.parametrize("sign", [{"_claim_names": {"groups": "src1"}}, {"hasgroups": True}])
def test_groups_that_entra_leaves_out_are_unknown_and_nothing_is_lost(gateway, issuer, sign):
    token = entra(gateway, issuer, 'allow = ["group:staff"]', groups_claim="groups")
    wiki, issuer.claims = gateway.new_wiki(), token | {"groups": ["staff"]}
    gateway.cli("grant", wiki.slug, "group:staff", "viewer")
    browser = wiki.anonymous()
    browser.open("/auth/login")
    clients = [browser, wiki.bearer(wiki.token("--user", "ann@example.com"))]

    issuer.claims = token | sign
    refused = attempt(gateway)
    assert (refused.status_code, "past 200 groups" in refused.text) == (403, True)
    assert "_claim_names" in logged(gateway)
    assert [client.get("/").status_code for client in clients] == [200, 200]

    # Someone who is admitted anyway keeps the groups that were last listed, for 30 days.
    entra(gateway, issuer, groups_claim="groups")
    assert attempt(wiki).json()["permissions"] == ["READ"]
    gateway.sql("UPDATE identities SET groups_at = groups_at - 31 * 86400")
    assert attempt(wiki).json()["permissions"] == []
    issuer.claims = token | {"groups": ["staff"]}
    assert user(gateway)
    assert [client.get("/").status_code for client in clients] == [200, 200]


def test_okta_says_only_in_userinfo_whether_an_address_is_verified(gateway, issuer):
    issuer.claims = {"sub": "1", "email": "ann@example.com", "groups": ["Everyone"]}
    issuer.info = {}
    gateway.provide("oidc")
    for info, admitted in [
        ({"email": "other@example.org", "email_verified": True}, False),
        ({"email": "ann@example.com", "email_verified": False}, False),
        ({"email": "Ann@example.com", "email_verified": True}, True),
        ({"email_verified": True}, True),
    ]:
        issuer.info = {"sub": "1"} | info
        assert bool(user(gateway)) == admitted, info
    gateway.provide("oidc", trust_email=True)
    issuer.info["email_verified"] = False
    assert not user(gateway)


def test_a_provider_that_verifies_nobody_is_believed_only_by_a_setting(gateway, issuer):
    issuer.claims |= {"email": OWNER, "email_verified": False, "preferred_username": "olga"}
    gateway.provide("oidc", trust_email=True)
    wiki = gateway.new_wiki()
    assert "trust_unverified_email" in attempt(gateway).text
    assert "trust_unverified_email" in logged(gateway)

    issuer.claims["groups"] = ["staff"]
    gateway.provide("oidc", 'allow = ["group:staff"]')
    second = user(gateway)
    assert (second["email"], second["name"]) == (None, "olga")
    gateway.provide("oidc", 'allow = ["group:staff"]', trust_unverified_email=True)
    gateway.cli("user", "unlink", f"user:{second['id']}")
    assert "ADMIN" in attempt(wiki).json()["permissions"]


def test_groups_come_as_an_object_too(gateway, issuer):
    claim = "urn:zitadel:iam:org:project:roles"
    gateway.provide("oidc", 'allow = ["group:staff"]', groups_claim=claim)
    for value, admitted in [
        ({"staff": {"1234": "example.com"}}, True),
        ([{"staff": {"1234": "example.com"}}], True),
        ([{"display": "staff", "value": "17"}], True),
        ({"other": {"staff": "example.com"}}, False),
        ({"staff": False}, False),
    ]:
        issuer.claims[claim] = value
        assert bool(user(gateway)) == admitted, value


def test_the_real_provider_with_signed_userinfo_and_a_posted_secret(make_gateway, oidc):
    gateway = make_gateway()
    client = {"userinfo_signed_response_alg": "RS256"}
    client["token_endpoint_auth_method"] = "client_secret_post"
    gateway.configure(auth=ALLOW, tables=oidc.table(gateway, client=client))
    visitor = gateway.start().anonymous()
    oidc.walk(visitor, visitor.open("/auth/login"), oidc.account("ann"))
    assert visitor.me()["user"]["email"] == "ann@example.com"
    assert "company answers" in gateway.cli("check")


def test_signed_userinfo_must_be_the_issuers_and_for_us(gateway, issuer):
    issuer.claims, info = {"sub": "1"}, issuer.claims | {"iss": issuer.url, "aud": "wiki"}
    issuer.info, issuer.takes_basic = b"", False
    gateway.provide("oidc")
    forged = jwt.encode(info, new_key()[1], "RS256", {"kid": issuer.key[0]})
    wrong = [{"aud": "other"}, {"iss": "https://other.example"}, {"sub": "2"}]
    for signed in [forged, jwt.encode(info, None, "none"), *(issuer.sign(info | c) for c in wrong)]:
        issuer.info = signed.encode()
        assert attempt(gateway).status_code == 403
    issuer.info = issuer.sign(info).encode()
    assert user(gateway)
    # It learned at the first sign-in how the secret is wanted.
    assert sum(path == "/token" for path, _ in issuer.seen) == 7


def test_a_private_ca_is_trusted_once_it_is_named(gateway):
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    CA.issue_cert("127.0.0.1").configure_cert(tls)
    pem, file = CA.cert_pem.bytes().decode(), gateway.folder / "root.crt"
    with serving(Issuer, tls) as issuer:
        Issuer.reset(issuer)
        gateway.provide("oidc", issuer=issuer.url)
        assert "outbound.ca_file" in gateway.refused("check")
        gateway.trust = ssl.create_default_context(cadata=pem)
        for saved in [pem.replace("\n", "\r\n").encode("utf-8-sig"), ssl.PEM_cert_to_DER_cert(pem)]:
            file.write_bytes(saved)
            gateway.provide("oidc", tables='[outbound]\nca_file = "root.crt"', issuer=issuer.url)
            assert user(gateway)
    file.write_text("no certificate")
    assert "outbound.ca_file: must hold certificates" in gateway.reload()


def test_a_providers_own_explanation_is_logged_without_secrets(gateway, issuer):
    gateway.provide("oidc")
    issuer.callback = {"error": "access_denied", "error_description": "AADSTS50105: unassigned"}
    assert attempt(gateway).status_code == 403
    issuer.callback = {}
    for code, words in [("invalid_client", "expired"), ("invalid_grant", "PKCE"), ("odd", "quota")]:
        issuer.refusal = {"error": code, "error_description": f"{words} for {SECRET}\r\nTrace: 7"}
        assert words not in attempt(gateway).text
        assert f"{code}: {words} for … Trace: 7" in logged(gateway)
    assert "AADSTS50105: unassigned" in gateway.log()
    assert "s3cret" not in gateway.log()


def test_any_verified_address_at_github_counts(gateway, github):
    gateway.provide("github", url=github.url)
    wiki = gateway.new_wiki()
    gateway.cli("grant", wiki.slug, "ann@club.org", "editor")
    github.emails = [
        {"email": "ann@home.org", "primary": True, "verified": True},
        {"email": "ann@club.org", "primary": False, "verified": True},
        {"email": "ann@example.com", "primary": False, "verified": False},
    ]
    assert not user(gateway)
    github.emails[2]["verified"] = True
    me = attempt(wiki).json()
    assert (me["user"]["email"], "WRITE" in me["permissions"]) == ("ann@example.com", True)
    assert github.asked["scope"] == "user:email"
    later = gateway.new_wiki()
    gateway.cli("grant", later.slug, "ann@home.org", "viewer")
    assert "READ" in gateway.cli("explain", later.slug, "ann@example.com")
    del github.emails[2]
    assert not user(gateway)


def test_githubs_named_organizations_and_their_teams_are_groups(gateway, github):
    auth = 'allow = ["group:Acme/docs", "group:staff"]'
    gateway.provide("github", auth, url=github.url, organizations=["Acme"])
    github.organizations = [{"login": "staff"}, {"login": "acme"}]
    github.teams = [{"slug": "docs", "organization": {"login": f"o{n}"}} for n in range(100)]
    assert not user(gateway)
    github.teams.append({"slug": "docs", "organization": {"login": "ACME"}})
    browser = gateway.anonymous()
    assert browser.open("/auth/login").is_success
    assert gateway.listing("user", "list")[0]["identities"][0]["groups"] == ["Acme", "Acme/docs"]
    assert "read:org" in github.asked["scope"]
    github.teams = None
    assert "did not list your organizations" in attempt(gateway).text
    assert browser.me()["authenticated"]
    assert "SAML enforcement" in logged(gateway)


def test_githubs_callback_may_name_no_other_issuer(gateway, github):
    gateway.provide("github", "open_signup = true", url=github.url)
    github.callback = {"iss": "https://other.example/login/oauth"}
    assert "another issuer" in attempt(gateway).text
    assert not any("access_token" in path for path, _ in github.seen)
    github.callback = {"iss": f"{github.url}/login/oauth"}
    assert user(gateway)


def test_userinfo_that_is_down_stops_only_those_whose_token_lacks_something(gateway, issuer):
    issuer.info, issuer.metadata = {}, {"userinfo_endpoint": f"http://127.0.0.1:{free_port()}/"}
    gateway.provide("oidc")
    assert user(gateway)["email"] == "ann@example.com"
    issuer.claims = {"sub": "2"}
    assert attempt(gateway).status_code == 502
    assert "Connection refused" in cause_of_failure(gateway)
