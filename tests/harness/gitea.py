"""The real Gitea, with its default settings for accounts, as a sign-in provider."""

import contextlib
import os
import shutil
import tempfile
from pathlib import Path

from .machine import SERVERS, free_port
from .peers import provider_table, running
from .visitor import Visitor, html

PASSWORD = "a long test password"
NOBODY = 65534
SETTINGS = """
[server]
HTTP_ADDR = 127.0.0.1
HTTP_PORT = {port}
ROOT_URL = http://127.0.0.1:{port}/
OFFLINE_MODE = true
DISABLE_SSH = true
[database]
DB_TYPE = sqlite3
[security]
INSTALL_LOCK = true
[oauth2]
JWT_SIGNING_ALGORITHM = ES256
[cron.update_checker]
ENABLED = false
"""


class Gitea:
    def __init__(self, url):
        self.url = url

    def register(self, name, email):
        """Anyone can, with any address. Returns a client of Gitea's API for that account."""
        visitor = Visitor(self.url)
        fields = {"user_name": name, "email": email, "password": PASSWORD, "retype": PASSWORD}
        visitor.submit(visitor.open("/user/sign_up"), "form[action$=sign_up]", **fields)
        api = Visitor(f"{self.url}/api/v1", auth=(name, PASSWORD))
        assert api.get("/user").json()["email"] == email
        return api

    def table(self, gateway, api, **keys):
        """Registers the gateway as an application of the account that `api` is for."""
        wanted = {"name": f"Wiki {gateway.port}", "confidential_client": True}
        wanted["redirect_uris"] = [f"{gateway.url}/auth/callback"]
        made = api.post("/user/applications/oauth2", json=wanted).raise_for_status().json()
        keys = {"kind": "oidc", "issuer": self.url, "client_id": made["client_id"]} | keys
        return provider_table(gateway.folder, "gitea", made["client_secret"], **keys)

    def walk(self, client, page, name):
        """Fills in Gitea's forms, and returns the page that follows them."""
        if html(page).select("[name=password]"):
            page = client.submit(page, "form[action$=login]", user_name=name, password=PASSWORD)
        if str(page.url).startswith(self.url):
            page = client.submit(page, "form[action$=grant]", granted="true")
        return page


@contextlib.contextmanager
def gitea():
    folder, port = Path(tempfile.mkdtemp(prefix="gitea-")), free_port()
    (folder / "app.ini").write_text(SETTINGS.format(port=port))
    options = {"env": {"PATH": "/usr/bin:/bin", "HOME": folder, "USER": "nobody"}, "cwd": folder}
    program = SERVERS / "gitea"
    # It refuses to run as root, and another user may not be let into the project's folder.
    if os.getuid() == 0:
        program = shutil.copy(program, folder)
        for path in (folder, folder / "app.ini"):
            os.chown(path, NOBODY, NOBODY)
        options |= {"user": NOBODY, "group": NOBODY}
    command = [program, "web", "--work-path", folder, "--config", folder / "app.ini"]
    try:
        with running(command, port, **options):
            yield Gitea(f"http://127.0.0.1:{port}")
    finally:
        shutil.rmtree(folder, ignore_errors=True)
