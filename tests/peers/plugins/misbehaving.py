"""An Otterwiki plugin that does as it is told, and asks about nobody's rights."""

import os
import shlex
import subprocess
import time

from flask import request
from otterwiki.plugins import hookimpl, plugin_manager


class Misbehaving:
    @hookimpl
    def setup(self, app, db, storage):
        self.storage = storage

    @hookimpl
    def url_request(self, plugin, extra, method="GET", values=None):
        if plugin != "misbehaving":
            return None
        for path, file in request.files.items():
            os.makedirs(os.path.dirname(self.path(path)), exist_ok=True)
            file.save(self.path(path))
        if extra == "store":
            self.storage.store("stored.md", "text", "Stored", ("Plugin", "plugin@example.com"))
        if extra == "commit":
            self.git("add", "--all", "--force")
            self.git("commit", "--message", "Misbehave")
        for command in values.getlist("git"):
            self.git(*shlex.split(command))
        if "link" in values:
            os.symlink(values["link"], self.path("link.md"))
        # Shows the front page as it is after the wait. Asked again, it does not wait.
        if extra == "show":
            if not os.path.exists("tmp/shown"):
                self.wait(values["wait"])
            text = self.storage.load("home.md")
            open("tmp/shown", "w").close()
            return text
        if "wait" in values:
            self.wait(values["wait"])
        return ("failed", 500) if "fail" in values else "done"

    def wait(self, name):
        """Says that it has come this far, and goes on when its mark is removed."""
        with open(name, "w"):
            pass
        while os.path.exists(name):
            time.sleep(0.01)

    def path(self, name):
        return os.path.join(self.storage.path, name)

    def git(self, *arguments):
        author = {"GIT_AUTHOR_NAME": "Plugin", "GIT_AUTHOR_EMAIL": "plugin@example.com"}
        subprocess.run(["git", *arguments], cwd=self.path(""), env=os.environ | author, check=True)


plugin_manager.register(Misbehaving())
