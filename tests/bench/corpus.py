"""Seeded wikis: pages of about 2 kB, with word frequencies as in real text."""

import itertools
import random
import shutil
import subprocess

from harness.repositories import GIT_ENV, git

_random = random.Random(0)
WORDS = ["".join(_random.choices("abcdefghijklmnopqrstuvwxyz", k=7)) for _ in range(20_000)]
_WEIGHTS = list(itertools.accumulate(1 / rank for rank in range(1, len(WORDS) + 1)))


def name(number):
    return f"topic{number % 50}/page{number}"


def text(number, pages):
    chance = random.Random(number)
    paragraphs = [" ".join(chance.choices(WORDS, cum_weights=_WEIGHTS, k=60)) for _ in range(4)]
    links = " ".join(f"[[{name(chance.randrange(pages))}]]" for _ in range(3))
    return f"# Page{number}\n\n" + "\n\n".join([*paragraphs, links]) + "\n"


def fill(repo, pages, name=name, text=text):
    """Adds the pages, each in a commit of its own, in 50 folders."""
    stream = []
    for number in range(pages):
        content = text(number, pages)
        stream.append(
            f"commit refs/heads/main\ncommitter A <a@example.com> {1700000000 + number} +0000\n"
            f"data 3\nAdd\n{'' if number else 'from refs/heads/main^0' + chr(10)}"
            f"M 100644 inline {name(number)}.md\ndata {len(content)}\n{content}\n"
        )
    command = ["git", "fast-import", "--quiet"]
    subprocess.run(command, cwd=repo, env=GIT_ENV, input="".join(stream).encode(), check=True)
    git(repo, "reset", "--hard")
    git(repo, "gc", "--quiet")


def copy(repo, folder):
    """The same wiki, for Otterwiki alone."""
    shutil.copytree(repo, folder / "repo")
    git(folder / "repo", "update-index", "--refresh")
    return folder
