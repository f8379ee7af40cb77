"""Dates the commits of Otterwiki's workers by the clock of the test that runs the gateway."""

import functools
import os
from pathlib import Path

TIME = Path(__file__).with_name("simulated_time")


def at_the_simulated_time(function):
    @functools.wraps(function)
    def wrapper(*args, **options):
        date = f"{TIME.read_text()} +0000"
        os.environ.update(GIT_AUTHOR_DATE=date, GIT_COMMITTER_DATE=date)
        return function(*args, **options)

    return wrapper


def install():
    import git

    git.IndexFile.commit = at_the_simulated_time(git.IndexFile.commit)
    git.Git.execute = at_the_simulated_time(git.Git.execute)


# A worker is forked from the launcher, which has imported GitPython by then.
os.register_at_fork(after_in_child=install)
