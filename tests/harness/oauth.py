"""An OAuth client that can be told to make mistakes."""

import base64
import hashlib
import secrets
from urllib.parse import parse_qsl, urlencode, urlsplit

from .gateway import EDITOR


def query_of(url):
    return dict(parse_qsl(urlsplit(str(url)).query))


def b64url(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def present(values):
    return {name: value for name, value in values.items() if value is not None}


class App:
    """A parameter given as None is left out."""

    def __init__(self, wiki, redirect="https://app.example/cb", client_id=None, **metadata):
        self.wiki, self.gateway, self.redirect = wiki, wiki.gateway, redirect
        self.http, self.verifier = self.gateway.anonymous(), secrets.token_urlsafe(40)
        self.registration = {"client_id": client_id}
        if not client_id:
            usual = {"client_name": "Test App", "token_endpoint_auth_method": "none"}
            body = present(usual | {"redirect_uris": [redirect]} | metadata)
            answer = self.http.post("/oauth/register", json=body)
            assert answer.status_code == 201, answer.text
            self.registration = answer.json()
        self.id = self.registration["client_id"]

    def url(self, **changes):
        usual = {
            "response_type": "code",
            "client_id": self.id,
            "redirect_uri": self.redirect,
            "state": "a state & more",
            "scope": "wiki:read wiki:write",
            "resource": f"{self.wiki.url}/mcp",
            "code_challenge": b64url(hashlib.sha256(self.verifier.encode()).digest()),
            "code_challenge_method": "S256",
        }
        return f"{self.gateway.url}/oauth/authorize?{urlencode(present(usual | changes))}"

    def consent(self, who=EDITOR, choices=None, **changes):
        """Returns the query that the person is sent back with."""
        person = self.gateway.sign_in(who)
        page = person.get(self.url(**changes))
        if not page.is_redirect:
            page = person.submit(page, follow=False, **{"decision": "allow"} | (choices or {}))
        assert page.status_code == 303, page.text
        self.sent_to = page.headers["location"]
        return query_of(self.sent_to)

    def post(self, endpoint, auth=None, **fields):
        form = present({"client_id": self.id} | fields)
        return self.http.post(f"/oauth/{endpoint}", data=form, auth=auth)

    def redeem(self, code, **changes):
        usual = {"code_verifier": self.verifier, "redirect_uri": self.redirect}
        return self.post("token", grant_type="authorization_code", code=code, **usual | changes)

    def refresh(self, tokens, **changes):
        token = tokens["refresh_token"]
        return self.post("token", grant_type="refresh_token", refresh_token=token, **changes)

    def connect(self, who=EDITOR, choices=None, **changes):
        answer = self.redeem(self.consent(who, choices, **changes)["code"])
        assert answer.status_code == 200, answer.text
        return answer.json()
