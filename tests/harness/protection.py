"""A wiki for the tests of protection, with people on each side of its rules."""

import functools
import subprocess
import tempfile

from .agents import Clone, git_url
from .gateway import EDITOR, OWNER, PEOPLE, Wiki
from .repositories import GIT_ENV, git

#: Two editors and a contributor. The rules that `hide` makes name all but the outsider.
OUTSIDER, INSIDER, CONTRIBUTOR = EDITOR, *PEOPLE[4:6]
#: A word of hidden text, and a hidden page's name.
SECRET, SECRET_NAME = "marzipan", "juniper"
PAY = f"# Pay\n\nThe bonus is {SECRET}.\n"


def lines(word, count=12):
    return "".join(f"{word} {number}\n" for number in range(count))


class RuledWiki(Wiki):
    """Its people use their sessions, which cost less to make than tokens."""

    def __init__(self, gateway, slug):
        super().__init__(gateway, slug)
        self.browser = functools.cache(self.sign_in)
        self.manager = functools.cache(gateway.manager)
        self.route = f"/api/wikis/{slug}"

    @classmethod
    def create(cls, gateway, visibility="public"):
        wiki = cls(gateway, f"wiki{next(gateway.numbers)}")
        wiki.cli("wiki create", "--owner", OWNER, "--visibility", visibility)
        for who, role in [(OUTSIDER, "editor"), (INSIDER, "editor"), (CONTRIBUTOR, "contributor")]:
            wiki.cli("grant", who, role, "--no-mail")
        wiki.write({"Open": "For everyone.\n"})
        return wiki

    def cli(self, command, *args):
        return self.gateway.cli(*command.split(), self.slug, *args)

    def rest(self, who=OWNER):
        """`who` is an address or a token."""
        return self.api(self.browser(who).session_token() if "@" in who else who)

    def clone(self, who):
        return Clone(self, self.token("--user", who) if "@" in who else who, path="signed-in.git")

    def head(self):
        return self.git("rev-parse", "HEAD")

    def text(self, page, who=OWNER):
        """None if there is no such page for them."""
        answer = self.rest(who).get(f"/pages/{page}")
        return None if answer.status_code == 404 else answer.raise_for_status().json()["content"]

    def pages(self, who):
        listed = self.rest(who).get("/pages").raise_for_status().json()["pages"]
        return {one["path"].lower() for one in listed}

    def put(self, page, text, who=OWNER):
        client = self.rest(who)
        revision = client.get(f"/pages/{page}").json().get("revision")
        return client.put(f"/pages/{page}", json={"content": text, "revision": revision})

    def write(self, pages, who=OWNER):
        """Makes a commit for each."""
        for page, text in pages.items():
            self.put(page, text, who).raise_for_status()

    def try_rename(self, old, new, who=OWNER, **more):
        return self.rest(who).post(f"/pages/{old}/rename", json={"new_path": new} | more)

    def rename(self, old, new, who=OWNER):
        return self.try_rename(old, new, who).raise_for_status()

    def hide(self, folder="HR", pages=None):
        """Protects a folder, and then writes its pages."""
        self.cli("protect", folder, "--readers", INSIDER, CONTRIBUTOR)
        self.write(pages or {f"{folder}/Pay": PAY})

    def rules(self):
        return self.manager(OWNER).get(f"{self.route}/protections").raise_for_status().json()

    def names(self):
        return {row["path"].lower() for row in self.rules()["protections"]}

    def freed(self):
        return {row["path"].lower() for row in self.rules()["freed"]}

    def free(self, name):
        """Leaves no rule at that name."""
        if name.lower() in self.names():
            self.cli("unprotect", name)

    def published(self):
        """Every object of the public's clone, in lower case: texts, names and messages."""
        with tempfile.TemporaryDirectory(dir=self.gateway.folder) as clone:
            git(clone, "clone", "--bare", git_url(self), ".")
            command = ["git", "cat-file", "--batch-all-objects", "--batch"]
            objects = subprocess.check_output(command, cwd=clone, env=GIT_ENV)
        assert b"For everyone." in objects
        return objects.decode(errors="replace").lower()

    def assert_secrets_kept(self):
        published = self.published()
        assert [word for word in (SECRET, SECRET_NAME) if word in published] == []

    def assert_refused(self, attempt, status):
        """Returns the answer. A refusal changes neither the pages nor the rules."""
        before, answer = (self.head(), self.rules()), attempt()
        assert answer.status_code == status, answer.text[:300]
        assert (self.head(), self.rules()) == before
        return answer

    def propose(self, *changes):
        answer = self.rest(CONTRIBUTOR).post("/batch", json={"changes": changes})
        assert answer.status_code == 202, answer.text
        return answer.json()["proposal"]["id"]

    def proposal(self, number, who=OWNER):
        return self.rest(who).get(f"/proposals/{number}").raise_for_status().json()

    def decide(self, number, who=OWNER, verdict="accept", **body):
        return self.manager(who).post(f"{self.route}/proposals/{number}/{verdict}", json=body)

    def links(self):
        return self.manager(OWNER).get(f"{self.route}/shares").json()["shares"]


def written(page, text):
    """One change of a batch."""
    return {"action": "write", "path": page, "content": text}


def merge(clone, *flags):
    """Pulls with a merge, and leaves each file where its author put it."""
    clone.git("-c", "merge.directoryRenames=false", "pull", "--no-rebase", "--no-edit", *flags)
    return clone


def move(clone, old, new):
    (clone.path / new).parent.mkdir(parents=True, exist_ok=True)
    clone.git("mv", old, new)
    return clone


def start_again(clone):
    """Drops what was not pushed, and catches up."""
    clone.git("fetch")
    clone.git("reset", "--hard", "origin/main")
    return clone
