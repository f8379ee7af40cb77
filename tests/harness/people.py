"""A platform whose people come in through the real oidc-provider, or by a link and a passkey."""

import re
import shutil

from .gateway import OPERATOR, OWNER, Wiki
from .visitor import SAME_ORIGIN, Visitor

#: Its staff are members. Anyone at `guest.example` gets in only by a grant.
STAFF = 'allow = ["domain:example.com"]\n'
REST = f'operators = ["{OPERATOR}"]\npasskeys = true\n'
GUESTS = "allow_invited = true\n"
WIDE = STAFF + GUESTS + REST


class Company:
    def __init__(self, gateway, oidc, echo, tables="", **provider):
        self.gateway, self.oidc, self.echo = gateway, oidc, echo
        self.tables = oidc.table(gateway, **provider) + tables
        gateway.configure(auth=WIDE, tables=self.tables)
        gateway.start()
        self.owner = self.sign_in(OWNER)

    def reconfigure(self, auth, tables=None):
        self.gateway.configure(auth=auth, tables=self.tables if tables is None else tables)
        assert self.gateway.reload() is None

    def try_to_sign_in(self, email, provider="company", oidc=None, **claims):
        """Returns a client, with the page that it ended on in `last`."""
        oidc, client = oidc or self.oidc, self.gateway.anonymous()
        login = oidc.account(email.replace("@", "-"), email, **claims)
        page = client.open(f"/auth/login?provider={provider}&return_to=/auth/me")
        client.last = oidc.walk(client, page, login)
        return as_manager(client)

    def sign_in(self, email, **options):
        client = self.try_to_sign_in(email, **options)
        assert client.me()["authenticated"], client.last.text
        return client

    def new_wiki(self, slug, *flags):
        """Its upstream answers with the headers that it was sent, so it needs no worker."""
        self.gateway.cli(
            "wiki", "create", slug, "--owner", OWNER, "--upstream", self.echo.url, *flags
        )
        return Wiki(self.gateway, slug)

    def share(self, wiki, subject, role="viewer", **more):
        wanted = {"subject": subject, "role": role} | more
        answer = self.owner.post(f"/api/wikis/{wiki.slug}/grants", json=wanted)
        assert answer.status_code == 201, answer.text
        return answer.json()

    def row(self, wiki, label):
        grants = self.owner.get(f"/api/wikis/{wiki.slug}/grants").json()["grants"]
        (row,) = [row for row in grants if label in (row["label"], row["subject"])]
        return row

    def explain(self, wiki, who):
        answer = self.owner.get(f"/api/wikis/{wiki.slug}/access", params={"who": who})
        return answer.raise_for_status().json()

    def restore(self, file, *flags):
        """Puts a backup in place of the data. Returns what the command said."""
        self.gateway.stop()
        shutil.rmtree(self.gateway.data)
        said = self.gateway.cli("restore", file, *flags)
        self.gateway.start()
        self.owner = self.sign_in(OWNER)
        return said


def as_manager(client):
    """Lets a client that is signed in call the management API."""
    if token := client.me().get("csrf_token"):
        client.headers.update(SAME_ORIGIN | {"X-CSRF-Token": token})
    return client


def passed_the_gate(answer):
    """The gate refuses with 401 if the credential has ended, and with 403 if the access has."""
    assert answer.status_code in (200, 401, 403), answer.text
    return answer.status_code == 200


def link_in(message):
    return re.search(r"https?://\S+/auth/invite\S+", message)[0]


def permissions_in(answer):
    """What the gateway told an upstream of the caller. Empty if the request never got there."""
    if not passed_the_gate(answer) or "json" not in answer.headers.get("content-type", ""):
        return set()
    headers = dict(answer.json().get("headers", []))
    return set(headers.get("x-otterwiki-permissions", "").split(",")) - {""}


def at_the_gate(person, wiki):
    """A person's permissions in a wiki, as their browser gets them."""
    answer = person.get(f"{wiki.url}/Home")
    if answer.status_code == 401 and person.me()["authenticated"]:
        person.open(f"{wiki.url}/auth/login?return_to=/auth/me")
        answer = person.get(f"{wiki.url}/Home")
    return permissions_in(answer)


def new_token(person, wiki, role="viewer"):
    made = person.post(f"/api/wikis/{wiki.slug}/tokens", json={"role": role})
    assert made.status_code == 201, made.text
    return made.json()["token"]


def works(wiki, token):
    return passed_the_gate(wiki.gateway.anonymous().get(f"{wiki.url}/Home", headers=bearer(token)))


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def script_of(gateway, email):
    token = gateway.cli("management-token", "create", "--user", email, "--name", "Script")
    return Visitor(gateway.url, headers=bearer(token))
