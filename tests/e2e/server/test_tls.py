"""HTTPS: by the gateway itself, with files or with the real Pebble, and behind nginx or Caddy."""

import os
import ssl

import httpx
import pytest
from playwright.sync_api import expect

from harness.machine import free_port, wait_for
from harness.peers import running
from harness.proxies import example, run_nginx
from harness.repositories import git
from harness.tls import CA, HOST, certificate_at, over_https, pebble, trusting, write_certificate
from harness.upstreams import Handler, serving
from harness.visitor import Visitor, html

FILES = '[tls]\ncert_file = "fullchain.pem"\nkey_file = "privkey.pem"\n'


def test_certificate_files_serve_http2_and_are_taken_up_without_a_restart(make_gateway, oidc):
    gateway, plain = make_gateway(), free_port()
    first = write_certificate(gateway.folder)
    # As Notepad saves it.
    chain = gateway.folder / "fullchain.pem"
    chain.write_text(chain.read_text(), "utf-8-sig", newline="\r\n")
    over_https(gateway, oidc, f'{FILES}http_listen = "127.0.0.1:{plain}"').start()
    assert "TLS: the certificate lasts until" in gateway.cli("check")
    wiki = gateway.new_wiki("--visibility", "public")
    for http2, version in [(True, "HTTP/2"), (False, "HTTP/1.1")]:
        page = Visitor(wiki.url, trusting(), http2=http2).get("/Home")
        assert (page.status_code, page.http_version) == (200, version)
        assert page.headers["strict-transport-security"] == "max-age=31536000"

    moved = Visitor(f"http://{wiki.slug}.{HOST}:{plain}").post("/A%20page?x=1")
    assert (moved.status_code, moved.headers["location"]) == (308, f"{wiki.url}/A%20page?x=1")
    assert Visitor(f"http://other.localhost:{plain}").get("/").status_code == 404
    with pytest.raises(httpx.TransportError):
        Visitor(f"http://{wiki.host}").get("/Home")

    CA.issue_cert(HOST).cert_chain_pems[0].write_to_path(chain)
    wait_for(lambda: gateway.events("the old certificate stays in use"), "the fault to be seen")
    assert certificate_at(gateway.port, HOST, trusting()) == first
    assert "the key is not the first certificate's" in gateway.refused("check")
    second = write_certificate(gateway.folder)
    wait_for(lambda: certificate_at(gateway.port, HOST, trusting()) == second, "the new one")


def test_a_bad_tls_table_says_what_is_wrong(make_gateway, oidc):
    gateway = make_gateway(tables='[tls]\nacme = true\ncert_file = "a.pem"')
    problems = gateway.refused("serve")
    assert "tls.key_file: is missing" in problems
    assert "tls.acme: needs a public_url that starts with https://" in problems
    over_https(gateway, oidc, FILES)
    assert "cannot read" in gateway.refused("serve")
    write_certificate(gateway.folder, "other.localhost")
    assert f"is not for {HOST}" in gateway.refused("check")


def test_pebble_certifies_our_hosts_alone_and_chromium_walks_them(make_gateway, oidc, new_page):
    gateway = make_gateway()
    with pebble(gateway.folder, gateway.port) as (keys, trust):
        over_https(gateway, oidc, f"[tls]\n{keys}").start()
        gateway.trust = trust
        wiki = gateway.new_wiki()
        gateway.cli("wiki", "set", wiki.slug, "--domain", "docs.own.localhost")
        gateway.sql("INSERT INTO domains VALUES (1, 'claimed.localhost', 'proof', FALSE)")
        for name in [f"nothing.{HOST}", f"a.{wiki.slug}.{HOST}", "claimed.localhost"]:
            with pytest.raises(ssl.SSLError, match="UNRECOGNIZED_NAME"):
                certificate_at(gateway.port, name, trust)

        # Chromium takes no extra root, so the chains are verified below.
        page = new_page(ignore_https_errors=True)
        page.goto(f"{wiki.url}/Notes/edit")
        oidc.walk_in_browser(page, oidc.account("editor"))
        page.locator(".cm-content").click()
        page.keyboard.insert_text("Over HTTPS")
        page.locator("#save-page-btn").click()
        page.locator("#saveform [name=commit]").fill("From the browser")
        page.locator("#saveform [type=submit]").click()
        expect(page.locator(".page")).to_contain_text("Over HTTPS")
        ours = [one for one in page.context.cookies() if "ottergate" in one["name"]]
        assert all(one["name"].startswith("__Host-") and one["secure"] for one in ours)
        sessions = {one["domain"] for one in ours if one["name"].endswith("session")}
        assert sessions == {HOST, f"{wiki.slug}.{HOST}"}

        names = [HOST, f"{wiki.slug}.{HOST}", "docs.own.localhost"]
        issued = [certificate_at(gateway.port, name, trust) for name in names]
        gateway.flush_log()
        assert sorted(one["name"] for one in gateway.events("got a certificate")) == sorted(names)
    gateway.restart()
    assert [certificate_at(gateway.port, name, trust) for name in names] == issued
    assert "PRIVATE KEY" not in gateway.log()
    modes = {file.stat().st_mode & 0o777 for file in gateway.data.glob("keys/acme/*/*")}
    assert modes == (set() if gateway.platform else {0o600})

    # The authority is gone. It is asked once, and the other hosts are served.
    late = gateway.new_wiki()
    for _ in range(2):
        with pytest.raises(ssl.SSLError):
            certificate_at(gateway.port, f"{late.slug}.{HOST}", trust)
    gateway.flush_log()
    assert len(gateway.events("cannot get a certificate")) == 1


class Refusing(Handler):
    """An authority whose limit has been reached, which Pebble has none of."""

    def answer(self):
        self.read_body()
        url, headers = self.server.url, [("Replay-Nonce", "bm9uY2U")]
        if self.path == "/order":
            self.server.seen.append(self.path)
            problem = {"type": "urn:ietf:params:acme:error:rateLimited", "detail": "<too many>"}
            return self.reply(problem, 429, [*headers, ("Retry-After", self.server.wait)])
        places = {
            "newNonce": f"{url}/nonce",
            "newAccount": f"{url}/new",
            "newOrder": f"{url}/order",
        }
        self.reply(places | {"status": "valid"}, 200, [*headers, ("Location", f"{url}/account")])


def test_acme_obeys_retry_after_and_the_operator_sees_who_has_no_certificate(make_gateway, oidc):
    gateway, tls = make_gateway(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    CA.issue_cert("127.0.0.1").configure_cert(tls)
    CA.cert_pem.write_to_path(gateway.folder / "root.pem")
    write_certificate(gateway.folder, HOST)

    def visit():
        certificate_at(gateway.port, HOST, trusting())
        with pytest.raises(ssl.SSLError):
            certificate_at(gateway.port, f"{wiki.slug}.{HOST}", trusting())
        return len(authority.seen)

    with serving(Refusing, tls) as authority:
        keys = f'acme = true\nacme_directory = "{authority.url}/dir"\n'
        over_https(gateway, oidc, f'{FILES}{keys}[outbound]\nca_file = "root.pem"').start()
        wiki, authority.wait = gateway.new_wiki(), "1"
        assert visit() == 1
        authority.wait = "86400"
        wait_for(lambda: visit() == 2, "the short pause to end")
        gateway.restart()
        assert visit() == 2
    (failure,) = gateway.listing("wiki", "list")[0]["certificate_failures"]
    assert "<too many>" in failure["cause"]
    assert f"{wiki.slug}.{HOST} got no certificate" in gateway.cli("check")
    gateway.env["OTTERGATE_AUTH_OPERATORS"] = "boss@example.com"
    gateway.restart()
    operator = gateway.anonymous()
    page = oidc.walk(operator, operator.open("/app/operator"), oidc.account("boss"))
    for shown in (page, operator.open(f"/app/wikis/{wiki.slug}")):
        assert all(words in html(shown).text for words in ("<too many>", "takes no order before"))


def test_acme_renews_in_time_and_leaves_to_the_files_what_they_cover(make_gateway, oidc):
    gateway = make_gateway()
    wildcard = write_certificate(gateway.folder)
    with pebble(gateway.folder, gateway.port, lifetime=24) as (keys, trust):
        over_https(gateway, oidc, FILES + keys).start()
        wiki = gateway.new_wiki()
        gateway.cli("wiki", "set", wiki.slug, "--domain", "own.localhost")
        assert certificate_at(gateway.port, f"{wiki.slug}.{HOST}", trusting()) == wildcard
        first = certificate_at(gateway.port, "own.localhost", trust)
        # Each of these handshakes fails if what it is shown has expired.
        wait_for(lambda: certificate_at(gateway.port, "own.localhost", trust) != first, "renewal")


def nginx(gateway, port, _):
    folder = gateway.folder
    write_certificate(folder)
    replacements = {
        "127.0.0.1:8080": f"127.0.0.1:{gateway.port}",
        "listen 80": f"listen 127.0.0.1:{free_port()}",
        "listen 443": f"listen 127.0.0.1:{port}",
        "wiki.example.com": HOST,
        "/etc/ssl/wiki": str(folder),
    }
    return run_nginx(folder, port, f"include {example('nginx.conf', folder, replacements)};")


def caddy(gateway, port, metrics):
    folder = gateway.folder
    CA.cert_pem.write_to_path(folder / "ca.pem")
    CA.private_key_pem.write_to_path(folder / "ca.key")
    on_loopback = f"""admin off
        local_certs
        skip_install_trust
        auto_https disable_redirects
        https_port {port}
        servers {{\n protocols h1 h2 \n}}
        pki {{\n ca local {{\n root {{\n cert {folder}/ca.pem \n key {folder}/ca.key \n}}\n}}\n}}
    """
    replacements = {
        "127.0.0.1:8080": f"127.0.0.1:{gateway.port}",
        "127.0.0.1:9464": f"127.0.0.1:{metrics}",
        "on_demand_tls {": on_loopback + "on_demand_tls {",
        "https:// {": "https:// {\nbind 127.0.0.1",
    }
    command = ["caddy", "run", "--config", example("Caddyfile", folder, replacements)]
    return running(command, port, env={"PATH": os.environ["PATH"], "HOME": str(folder)})


@pytest.mark.parametrize("proxy", [nginx, caddy])
def test_the_example_config_of_a_proxy_works(make_gateway, oidc, proxy):
    gateway, port, metrics = make_gateway(), free_port(), free_port()
    tables = f'[metrics]\nlisten = "127.0.0.1:{metrics}"'
    over_https(gateway, oidc, tables, 'trusted_proxies = ["127.0.0.1"]', port).start()
    wiki, other = gateway.new_wiki(), gateway.new_wiki("--visibility", "public")
    with proxy(gateway, port, metrics):
        transport = httpx.HTTPTransport(verify=trusting(), local_address="127.0.0.7", http2=True)
        client = Visitor(wiki.url, transport=transport)
        forged = {"X-Forwarded-For": "192.0.2.1", "X-Forwarded-Host": other.host}
        refused = client.get("/Home", headers=forged)
        assert refused.status_code == 401
        assert "max-age" in refused.headers["strict-transport-security"]
        assert oidc.walk(client, client.open("/Home"), oidc.account("editor")).status_code == 200
        assert client.save("Zoë/50%25 done", "text").status_code == 302
        content = os.urandom(3 << 20)
        assert client.upload("Home", "large.bin", content).status_code == 302
        assert client.get("/Home/large.bin").content == content
        assert client.get("/-/admin%2Fuser_management").status_code == 404

        CA.cert_pem.write_to_path(gateway.folder / "root.pem")
        remote = f"https://any:{wiki.token()}@{wiki.host}/.git"
        env = ["-c", f"http.sslCAInfo={gateway.folder}/root.pem"]
        git(gateway.folder, *env, "clone", remote, "clone")
        assert (gateway.folder / "clone/home/large.bin").read_bytes() == content
        if proxy is caddy:
            with pytest.raises(ssl.SSLError):
                certificate_at(port, f"nothing.{HOST}", trusting())
    request_id = refused.headers["x-request-id"]
    wait_for(lambda: request_id in str(gateway.events("answered")), "the log")
    (line,) = [one for one in gateway.events("answered") if one["id"] == request_id]
    assert line["client"] == "127.0.0.7"
