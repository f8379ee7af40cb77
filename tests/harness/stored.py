"""A wiki as the database and the bucket have it, put together without any gateway."""

import secrets
import subprocess
import tempfile
import threading
import time

from .repositories import GIT_ENV, git, run_git

HEAD = """SELECT commit_id, branch, ARRAY (SELECT name FROM packs
    WHERE wiki_id = heads.wiki_id AND retired_at IS NULL ORDER BY position)
    FROM heads WHERE wiki_id = ?"""


class StoredWiki:
    def __init__(self, gateway, slug):
        self.gateway, self.platform, self.lock = gateway, gateway.platform, threading.RLock()
        find = "SELECT max(id) FROM wikis WHERE slug = ?"
        ((self.id,),) = self.platform.sql(find, slug)
        self.path, self.commit, self.packs = gateway.folder / f"stored{self.id}", None, set()
        self.path.mkdir(exist_ok=True)
        git(self.path, "init", "--quiet", "--initial-branch=main")

    def feed(self, content, *args):
        command = ["git", *args]
        return subprocess.check_output(command, cwd=self.path, env=GIT_ENV, input=content)

    def up_to_date(self):
        with self.lock:
            ((commit, branch, packs),) = self.platform.sql(HEAD, self.id)
            if commit is None:
                # A wiki gets its first commit when it is first opened.
                ((slug,),) = self.platform.sql("SELECT slug FROM wikis WHERE id = ?", self.id)
                with tempfile.TemporaryDirectory() as scratch:
                    self.gateway.cli("wiki", "export", slug, scratch)
                self.platform.sql("DELETE FROM audit WHERE id = (SELECT max(id) FROM audit)")
                return self.up_to_date()
            if commit != self.commit:
                objects = self.platform.objects
                for name in (name for name in packs if name not in self.packs):
                    self.feed((objects / name).read_bytes(), "index-pack", "--stdin")
                git(self.path, "symbolic-ref", "HEAD", branch)
                git(self.path, "reset", "--quiet", "--hard", commit)
                self.commit, self.packs = commit, set(packs)
            return self.path

    def publish(self):
        """Makes what was committed here the wiki's, unjudged, as on one machine it would be."""
        with self.lock:
            commit = run_git(self.path, "rev-parse", "HEAD").stdout.strip()
            if commit == self.commit:
                return
            pack = self.feed(
                f"{commit}\n^{self.commit}\n".encode(), "pack-objects", "-q", "--revs", "--stdout"
            )
            name = f"packs/00/{secrets.token_hex(15)}-{int(time.time())}.pack"
            self.platform.put(name, pack)
            assert self.platform.sql(
                """WITH moved AS (UPDATE heads SET commit_id = ?, branch = ?,
                    version = random_number(), position = position + 1
                    WHERE wiki_id = ? AND commit_id = ? RETURNING *)
                INSERT INTO packs SELECT ?, wiki_id, position, commit_id, ? FROM moved
                RETURNING 1""",
                *(commit, git(self.path, "symbolic-ref", "HEAD"), self.id, self.commit),
                *(name, len(pack)),
            )
            self.commit = commit
