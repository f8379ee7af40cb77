"""Stand-ins for hosted providers, and for the faults that no real provider will produce.

Each is as strict as its documentation says that the real one is.
"""

import base64
import hashlib
import json
import secrets
import time
from urllib.parse import parse_qsl, unquote_plus, urlencode, urlsplit

import jwt
from cryptography.hazmat.primitives.asymmetric import rsa

from .upstreams import Handler
from .visitor import is_allowed

SECRET = "s3cret+/="


def new_key():
    return secrets.token_hex(4), rsa.generate_private_key(65537, 2048)


def s256(verifier):
    return base64.urlsafe_b64encode(hashlib.sha256(verifier.encode()).digest()).decode().rstrip("=")


def attempt(place):
    return place.anonymous().open("/auth/login?return_to=/auth/me")


def cause_of_failure(gateway):
    """Why the last sign-in failed. The page does not say, so any fault would give the same 502."""
    gateway.flush_log()
    return gateway.events("a sign-in failed")[-1]["error"]


def user(gateway):
    """Whom a sign-in makes the visitor, or None if they are turned away."""
    landed = attempt(gateway)
    return landed.json()["user"] if is_allowed(landed, 403) else None


class Routed(Handler):
    """Calls the method that `ROUTES` names for the end of the path."""

    def answer(self):
        url = urlsplit(self.path)
        self.fields = dict(parse_qsl(url.query) + parse_qsl(self.read_body().decode()))
        self.server.seen.append((url.path, self.fields))
        name = next((name for end, name in self.ROUTES.items() if url.path.endswith(end)), None)
        getattr(self, name)() if name else self.reply({}, 404)

    def send_back(self, asked, **fields):
        location = f"{asked['redirect_uri']}?{urlencode({'state': asked['state'], **fields})}"
        self.reply(b"", 302, [("Location", location)])


class Issuer(Routed):
    """An OpenID provider that signs in whoever `server.claims` describes, at once."""

    ROUTES = {
        "/.well-known/openid-configuration": "discovery",
        "/authorize": "authorize",
        "/token": "token",
        "/keys": "keys",
        "/userinfo": "userinfo",
        "/identities": "workos_identities",
    }

    @staticmethod
    def reset(server):
        server.key = getattr(server, "key", None) or new_key()
        server.claims = {"sub": "1", "email": "ann@example.com", "email_verified": True}
        server.metadata, server.callback, server.info, server.codes = {}, {}, None, {}
        server.sign = lambda claims: jwt.encode(
            claims, server.key[1], "RS256", {"kid": server.key[0]}
        )
        server.accepts = lambda secret: secret == SECRET
        server.takes_basic, server.refusal = True, None
        server.seen.clear()

    def discovery(self):
        url = self.server.url
        metadata = {"issuer": url, "jwks_uri": f"{url}/keys"}
        metadata |= {"authorization_endpoint": f"{url}/authorize", "token_endpoint": f"{url}/token"}
        if self.server.info is not None:
            metadata["userinfo_endpoint"] = f"{url}/userinfo"
        self.reply(metadata | self.server.metadata)

    def keys(self):
        kid, key = self.server.key
        public = json.loads(jwt.algorithms.RSAAlgorithm.to_jwk(key.public_key()))
        self.reply({"keys": [{"kty": "new"}, public | {"kid": kid, "use": "sig", "alg": "RS256"}]})

    def authorize(self):
        code = secrets.token_hex()
        self.server.codes[code] = self.server.asked = self.fields
        answer = {"code": code} | self.server.callback
        if self.fields.get("response_mode") != "form_post":
            return self.send_back(self.fields, **answer)
        inputs = "".join(
            f"<input type=hidden name={name} value='{value}'>"
            for name, value in {"state": self.fields["state"], **answer}.items()
        )
        form = f"<form method=post action='{self.fields['redirect_uri']}'>{inputs}<button>Go"
        self.reply(form.encode(), 200, [("Content-Type", "text/html; charset=utf-8")])

    def token(self):
        secret = self.fields.get("client_secret")
        if basic := self.headers["Authorization"]:
            secret = unquote_plus(base64.b64decode(basic.split()[1]).decode().split(":")[1])
        if self.server.refusal:
            return self.reply(self.server.refusal, 400)
        if not self.server.accepts(secret) or (basic and not self.server.takes_basic):
            return self.reply({"error": "invalid_client"}, 401)
        asked = self.server.codes.pop(self.fields["code"], None)
        if not asked or asked["code_challenge"] != s256(self.fields["code_verifier"]):
            return self.reply({"error": "invalid_grant"}, 400)
        now = int(time.time())
        claims = {"iss": self.server.url, "aud": asked["client_id"], "nonce": asked["nonce"]}
        claims |= {"iat": now, "exp": now + 300} | self.server.claims
        present = {name: value for name, value in claims.items() if value is not None}
        self.reply({"id_token": self.server.sign(present), "access_token": "at"})

    def userinfo(self):
        self.reply(self.server.info, 200 if self.headers["Authorization"] == "Bearer at" else 401)

    def workos_identities(self):
        allowed = self.headers["Authorization"] == "Bearer sk_test"
        self.reply(self.server.identities, 200 if allowed else 401)


class Github(Routed):
    ROUTES = {
        "/login/oauth/authorize": "authorize",
        "/login/oauth/access_token": "token",
        "/api/v3/user": "user",
        "/api/v3/user/emails": "emails",
        "/api/v3/user/orgs": "organizations",
        "/api/v3/user/teams": "teams",
    }

    @staticmethod
    def reset(server):
        server.codes_expire, server.callback = False, {}
        server.user, server.emails = {"id": 7, "login": "ann"}, []

    def authorize(self):
        self.server.asked = self.fields
        self.send_back(self.fields, code="the-code", **self.server.callback)

    def token(self):
        if self.fields["client_secret"] != SECRET:
            answer = {"error": "incorrect_client_credentials"}
        elif self.fields["code"] != "the-code" or self.server.codes_expire:
            answer = {"error": "bad_verification_code"}
        else:
            assert self.server.asked["code_challenge"] == s256(self.fields["code_verifier"])
            answer = {"access_token": "gho_token", "token_type": "bearer"}
        self.reply(answer if "json" in self.headers["Accept"] else urlencode(answer).encode())

    def api(self, answer):
        allowed = self.headers["User-Agent"] and self.headers["Authorization"] == "Bearer gho_token"
        self.reply(answer, 200 if allowed else 403)

    def user(self):
        self.api(self.server.user)

    def emails(self):
        self.api(self.server.emails)

    def organizations(self):
        self.listing(self.server.organizations)

    def teams(self):
        self.listing(self.server.teams)

    def listing(self, items):
        if items is None or "read:org" not in self.server.asked["scope"]:
            return self.reply({"message": "Protected by organization SAML enforcement."}, 403)
        size, page = int(self.fields["per_page"]), int(self.fields["page"])
        self.api(items[size * (page - 1) : size * page])


class OwnPds(Routed):
    """Someone's own data server with a `did:web`, which says whatever it is told to."""

    ROUTES = {
        "/did.json": "document",
        "/oauth-protected-resource": "resource",
        "/oauth-authorization-server": "metadata",
        "/par": "push",
        "/authorize": "authorize",
        "/token": "token",
    }

    @staticmethod
    def reset(server):
        server.did = f"did:web:localhost%3A{server.port}"
        server.lies = {}
        server.seen.clear()

    def told(self, name, truth):
        return self.server.lies.get(name, truth)

    def document(self):
        service = {"id": "#atproto_pds", "type": "AtprotoPersonalDataServer"}
        self.reply({
            "id": self.told("id", self.server.did),
            "alsoKnownAs": [f"at://{self.told('handle', 'own.test')}"],
            "service": [service | {"serviceEndpoint": self.told("pds", self.server.url)}],
        })  # fmt: skip

    def resource(self):
        self.reply({"authorization_servers": [self.server.url]})

    def metadata(self):
        url = self.server.url
        self.reply({
            "issuer": self.told("issuer", url),
            "authorization_endpoint": f"{url}/authorize",
            "token_endpoint": f"{url}/token",
            "pushed_authorization_request_endpoint": f"{url}/par",
        })  # fmt: skip

    def push(self):
        self.server.asked = self.fields
        self.reply({"request_uri": "urn:request"}, 201)

    def authorize(self):
        self.send_back(self.server.asked, code="code", iss=self.told("iss", self.server.url))

    def token(self):
        sub, scope = self.told("sub", self.server.did), self.told("scope", "atproto")
        self.reply({"sub": sub, "scope": scope, "access_token": "at", "token_type": "DPoP"})
