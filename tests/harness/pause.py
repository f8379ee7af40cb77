"""A write that is caught halfway."""

import os

from .machine import wait_for


class Pause:
    """Holds a write just before its commit: the file for the commit's message is a pipe."""

    def __init__(self, wiki):
        self.wiki, self.pipe = wiki, wiki.repo / ".git/COMMIT_EDITMSG"
        self.pipe.unlink(missing_ok=True)
        os.mkfifo(self.pipe)

    def wait(self):
        wait_for(lambda: self.wiki.git("diff", "--cached", "--name-only"), "the write to begin")

    def release(self):
        self.pipe.write_bytes(self.pipe.read_bytes())

    def kill_the_worker(self):
        (worker,) = self.wiki.workers()
        worker.suspend()
        self.pipe.unlink()
        worker.kill()
