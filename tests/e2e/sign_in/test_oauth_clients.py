"""Real MCP clients go from a bare URL to a written page, with a person in Chromium."""

import contextlib
import queue
import re
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import anyio
import fastmcp
import httpx2
import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import rsa
from fastmcp.client.auth import OAuth
from mcp import Client
from mcp.client.auth import OAuthClientProvider
from mcp.client.streamable_http import streamable_http_client
from mcp.shared.auth import AuthorizationCodeResult, OAuthClientMetadata

from harness.agents import READING_TOOLS, TypeScriptClient, rpc, tool_names
from harness.gateway import EDITOR, OWNER, PATHS, VIEWER
from harness.machine import accepts, free_port, wait_for
from harness.oauth import App, query_of
from harness.peers import PEERS
from harness.upstreams import Echo, Handler, serving


class PythonAgent:
    """The official client, with one connection for each write."""

    def __init__(self, url, redirect, visit):
        self.url, self.visit, self.errands = url, visit, queue.Queue()
        self.tokens = self.client = None
        metadata = OAuthClientMetadata(
            client_name="Python SDK",
            redirect_uris=[redirect],
            grant_types=["authorization_code", "refresh_token"],
            token_endpoint_auth_method="client_secret_post",
        )
        self.auth = OAuthClientProvider(url, metadata, self, self.send_person, self.await_person)

    async def get_tokens(self):
        return self.tokens

    async def set_tokens(self, tokens):
        self.tokens = tokens

    async def get_client_info(self):
        return self.client

    async def set_client_info(self, client):
        self.client = client

    async def send_person(self, url):
        self.back = queue.Queue()
        self.errands.put(url)

    async def await_person(self):
        back = self.back.get(timeout=120)
        return AuthorizationCodeResult(code=back["code"], state=back["state"], iss=back["iss"])

    def write(self, path):
        async def call():
            http = httpx2.AsyncClient(auth=self.auth, timeout=120, trust_env=False)
            async with http, Client(streamable_http_client(self.url, http_client=http)) as client:
                return await client.call_tool("write_note", {"path": path, "content": "x"})

        # Playwright has this thread's event loop.
        with ThreadPoolExecutor(1) as pool:
            result = pool.submit(anyio.run, call)
            result.add_done_callback(lambda _: self.errands.put(None))
            while url := self.errands.get():
                self.back.put(self.visit(url))
        assert not result.result().is_error

    def expire(self):
        self.auth.context.token_expiry_time = time.time() - 1

    def access_token(self):
        return self.tokens.access_token


class TypeScriptAgent:
    def __init__(self, client, redirect, visit):
        self.client, self.redirect, self.visit = client, redirect, visit

    def write(self, path):
        call = {"name": "write_note", "arguments": {"path": path, "content": "x"}}
        for step in (
            lambda: self.client.connect(self.redirect),
            lambda: self.client.callTool(call),
        ):
            if url := (result := step()).get("authorize"):
                self.client.finishAuth(self.visit(url)["code"])
                result = step()
        assert not result["isError"]

    def expire(self):
        self.client.spoilAccessToken()

    def access_token(self):
        return self.client.tokens()["access_token"]


@pytest.fixture(params=["python", "typescript"])
def make_agent(request, page):
    """`person` does in the browser whatever the client sends them there for."""
    with contextlib.ExitStack() as stack:
        redirect = stack.enter_context(serving(Echo)).url + "/callback"

        def make(wiki, person):
            def visit(url):
                agent.visits += 1
                page.goto(url)
                person()
                page.wait_for_url(f"{redirect}?*")
                return query_of(page.url)

            if request.param == "python":
                agent = PythonAgent(f"{wiki.url}/mcp", redirect, visit)
            else:
                client = stack.enter_context(TypeScriptClient(f"{wiki.url}/mcp"))
                agent = TypeScriptAgent(client, redirect, visit)
            agent.visits = 0
            return agent

        yield make


@pytest.mark.filterwarnings("ignore:Using in-memory token storage")
def test_fastmcp_tries_the_address_first_and_then_signs_in(make_gateway, monkeypatch):
    gateway = make_gateway().start()
    wiki = gateway.new_wiki()

    def person(url):
        browser = gateway.sign_in(EDITOR)
        back = browser.submit(browser.open(url), follow=False, decision="allow").headers["location"]
        wait_for(lambda: accepts(urlsplit(back).port), "its listener")
        browser.get(back)

    async def write():
        url = f"{wiki.url}/mcp"
        async with fastmcp.Client(url, auth=OAuth(url, callback_host="127.0.0.1")) as client:
            await client.call_tool("write_note", {"path": "Fast", "content": "x"})
            return await client.call_tool("read_note", {"path": "Fast"})

    with ThreadPoolExecutor() as pool:
        monkeypatch.setattr("webbrowser.open", lambda url: pool.submit(person, url))
        assert pool.submit(anyio.run, write).result().data.content == "x"
    assert "Via: FastMCP" in wiki.git("log", "-1")


def write_refresh_and_restart(wiki, agent):
    agent.write("First")
    first = agent.access_token()
    agent.expire()
    agent.write("Refreshed")
    assert agent.access_token() != first
    wiki.gateway.restart()
    agent.write("Restarted")
    agent.expire()
    agent.write("Both")
    assert wiki.git("log", "-4", "--format=%ae").split() == [EDITOR] * 4


@pytest.mark.parametrize("path", ["", "/team/wiki"])
def test_from_the_bare_url_to_a_written_page(make_gateway, page, make_agent, path):
    gateway = make_gateway()
    gateway.url += path
    gateway.configure(PATHS if path else "")
    wiki = gateway.start().new_wiki()

    def person():
        page.get_by_role("button", name=EDITOR).click()
        page.get_by_role("button", name="Allow").click()

    agent = make_agent(wiki, person)
    write_refresh_and_restart(wiki, agent)
    assert agent.visits == 1
    assert re.fullmatch(
        "Via: (Python|TypeScript) SDK", wiki.git("log", "-1", "--format=%(trailers)")
    )


# The TypeScript client answers a 403 with a refresh, which cannot widen a scope.
@pytest.mark.parametrize("make_agent", ["python"], indirect=True)
def test_a_client_that_was_given_read_only_steps_up(wiki, page, make_agent):
    def person():
        if agent.visits == 1:
            page.get_by_role("button", name=EDITOR).click()
            page.get_by_label("Read only").check()
        page.get_by_role("button", name="Allow").click()

    agent = make_agent(wiki, person)
    agent.write("Stepped Up")
    assert agent.visits == 2


def test_the_same_walk_with_an_outside_issuer(make_gateway, oidc, page, make_agent):
    gateway = make_gateway()
    issuer = f'[[oauth.issuers]]\nissuer = "{oidc.url}"\nadvertise = true\n'
    gateway.configure(auth='allow = ["domain:example.com"]', tables=oidc.table(gateway) + issuer)
    wiki = gateway.start().new_wiki()
    assert "has its keys" in gateway.cli("check")
    page.goto(wiki.url)
    oidc.walk_in_browser(page, oidc.account("editor"))
    page.wait_for_url(f"{wiki.url}/**")

    agent = make_agent(wiki, lambda: page.get_by_role("button", name="Continue").click())
    write_refresh_and_restart(wiki, agent)
    claims = jwt.decode(agent.access_token(), options={"verify_signature": False})
    assert (agent.visits, claims["iss"], claims.get("email")) == (1, oidc.url, None)
    assert rpc(gateway.new_wiki().bearer(agent.access_token()), "ping").status_code == 401
    gateway.cli("revoke", wiki.slug, EDITOR)
    assert rpc(wiki.bearer(agent.access_token()), "ping").status_code == 403


class Keys(Handler):
    """An issuer's keys, for tokens that no real one would sign."""

    key = rsa.generate_private_key(65537, 2048)

    def answer(self):
        self.reply(
            {"keys": [jwt.algorithms.RSAAlgorithm.to_jwk(self.key.public_key(), as_dict=True)]}
        )


def test_an_outside_token_must_be_right_in_every_part(make_gateway):
    with serving(Keys) as site:
        tables = f"""
            [[oauth.issuers]]
            issuer = "https://id.example"
            jwks_url = "{site.url}"
            [[oauth.issuers]]
            issuer = "https://fixed.example"
            jwks_url = "{site.url}"
            audience = "wikis"
            default_scope = "wiki:read"
            [[oauth.issuers]]
            issuer = "http://127.0.0.1:{free_port()}"
            [mcp]
            widget = true
        """
        gateway = make_gateway(tables=tables).start()
        wiki = gateway.new_wiki()

        def client(key=Keys.key, algorithm="RS256", **changes):
            usual = {
                "iss": "https://id.example",
                "aud": wiki.url,
                "sub": "1",
                "scope": "wiki:write",
            }
            claims = usual | {"exp": time.time() + 60} | changes
            return wiki.bearer(jwt.encode(claims, key, algorithm))

        def status(**changes):
            return rpc(client(**changes), "ping").status_code

        assert status() == status(email=EDITOR) == 403
        assert status(email="nobody@example.net", email_verified=True) == 403
        assert status(email=EDITOR, email_verified=True) == status() == 200
        assert status(sub="2", email=EDITOR, email_verified=True) == 403
        for wrong in [
            {"iss": "https://other.example"},
            {"aud": "wikis"},
            {"aud": gateway.new_wiki().url},
            {"exp": time.time() - 120},
            {"exp": None},
            {"nonce": "an ID token"},
            {"key": rsa.generate_private_key(65537, 2048)},
            {"key": None, "algorithm": "none"},
            {"key": "k" * 32, "algorithm": "HS256"},
        ]:
            assert status(**wrong) == 401, wrong
        assert status(scope="openid") == 403
        assert status(iss=re.findall(r'"(http://127.*)"', tables)[-1]) == 503

        fixed = {"iss": "https://fixed.example", "email": EDITOR, "email_verified": True}
        assert status(**fixed) == 401
        # The editor has come by the other issuer, so their address alone joins nothing.
        assert status(**fixed, aud=["wikis"]) == 403
        fixed["email"] = OWNER
        reading = READING_TOOLS | {"show_note"}
        assert tool_names(client(**fixed, aud=["wikis"], scope="openid")) == reading
        assert tool_names(client(sub="3", email=VIEWER, email_verified=True)) == reading

        def widget(**changes):
            call = {"name": "show_note", "arguments": {"path": "Home"}}
            result = rpc(client(**changes), "tools/call", call).json()["result"]
            return wiki.api(result["_meta"]["widgetToken"])

        lasting, brief = widget(), widget(exp=time.time() + 2)
        wait_for(lambda: brief.get("/pages/Home").status_code == 401, "it to end with its source")
        assert lasting.get("/pages/Home").status_code == 200
        gateway.cli("user", "disable", EDITOR)
        assert status() == lasting.get("/pages/Home").status_code == 401


def test_a_page_on_another_origin_can_call_but_never_with_cookies(gateway, wiki, page, echo):
    app = App(wiki)
    page.goto(wiki.url)
    page.get_by_role("button", name=EDITOR).click()
    page.wait_for_url(f"{wiki.url}/**")
    page.goto(echo.url)

    def fetch(url, **options):
        script = """([url, options]) => fetch(url, options).then(
            async (r) => [r.status, r.headers.get("www-authenticate"), await r.json()],
            () => null)"""
        return page.evaluate(script, [url, options])

    headers = {"Content-Type": "application/json", "MCP-Protocol-Version": "2025-11-25"}
    ping = {"method": "POST", "body": '{"jsonrpc": "2.0", "id": 1, "method": "ping"}'}
    status, challenge, _ = fetch(f"{wiki.url}/mcp", headers=headers, **ping)
    assert status == 401
    assert fetch(challenge.split('"')[1], headers=headers)[0] == 200
    assert fetch(f"{gateway.url}/.well-known/oauth-authorization-server", headers=headers)[0] == 200
    assert (
        fetch(f"{gateway.url}/oauth/register", method="POST", headers=headers, body="{}")[0] == 400
    )
    token = app.connect()["refresh_token"]
    form = f"grant_type=refresh_token&client_id={app.id}&refresh_token={token}"
    kind = {"Content-Type": "application/x-www-form-urlencoded"}
    tokens = fetch(f"{gateway.url}/oauth/token", method="POST", headers=kind, body=form)[2]
    headers["Authorization"] = f"Bearer {tokens['access_token']}"
    assert fetch(f"{wiki.url}/mcp", headers=headers, **ping)[0] == 200
    assert fetch(f"{wiki.url}/mcp", headers=headers, credentials="include", **ping) is None
    assert fetch(f"{wiki.url}/auth/me") is fetch(app.url()) is None


def test_the_conformance_suites_authorization_scenarios_pass(gateway, wiki, page, tmp_path):
    port = free_port()
    app = App(wiki, f"http://127.0.0.1:{port}/callback")
    suite = ["node", PEERS / "node_modules/.bin/conformance", "authorization", "--url", gateway.url]
    options = ["--client-id", app.id, "--resource", f"{wiki.url}/mcp", "--port", str(port)]
    with subprocess.Popen(
        [*suite, *options], cwd=tmp_path, stdout=subprocess.PIPE, text=True
    ) as run:
        printed = ""
        try:
            for line in run.stdout:
                printed += line
                if url := re.search(r"http\S+/oauth/authorize\?\S+", line):
                    page.goto(url[0])
                    page.get_by_role("button", name=EDITOR).click()
                    page.get_by_role("button", name="Allow").click()
            assert run.wait() == 0, printed
        finally:
            run.kill()
    for scenario in ("authorization-server-metadata-endpoint", "authorization-code-grant"):
        assert re.search(f"{scenario}: [1-9]\\d* passed, 0 failed", printed), printed
