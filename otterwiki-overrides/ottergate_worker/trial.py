"""Loads Otterwiki with its plugins and shows a page of an empty wiki, for `ottergate check`."""

import importlib
import os
import secrets
import subprocess
from importlib.metadata import entry_points

from . import launcher


def main() -> None:
    """Runs in a scratch folder, and prints the plugins' names as its last line."""
    launcher.load_libraries()
    subprocess.run(["git", "init", "--quiet", "repo"], check=True)
    here = os.getcwd()
    os.environ.update(REPOSITORY=f"{here}/repo", SECRET_KEY=secrets.token_hex(), HOME=here)
    app = importlib.import_module("otterwiki.server").app
    app.config["PROPAGATE_EXCEPTIONS"] = True
    status = app.test_client().get("/").status_code
    if status >= 500:
        raise RuntimeError(f"its first page answered {status}")
    plugin_names = ", ".join(entry_points(group="otterwiki").names)
    print(f"\n{plugin_names or 'none'}")
