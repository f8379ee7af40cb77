"""A write that is caught halfway."""

import os

from .machine import wait_for
from .repositories import git


class Pause:
    """Holds a write just before its commit: the file for the commit's message is a pipe."""

    def __init__(self, wiki):
        self.wiki, self.pipe = wiki, wiki.working_repo / ".git/COMMIT_EDITMSG"
        self.pipe.unlink(missing_ok=True)
        os.mkfifo(self.pipe)

    def wait(self):
        repo = self.pipe.parents[1]
        wait_for(lambda: git(repo, "diff", "--cached", "--name-only"), "the write to begin")

    def release(self):
        self.pipe.write_bytes(self.pipe.read_bytes())

    def kill_the_worker(self):
        (worker,) = self.wiki.workers()
        worker.suspend()
        self.pipe.unlink()
        worker.kill()
