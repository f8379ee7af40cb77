"""One page of the changelog. Otterwiki reads every commit, to show a hundred."""

from typing import Any

from otterwiki.helper import auto_url
from otterwiki.server import storage
from otterwiki.util import guess_mimetype
from otterwiki.wiki import Changelog

from .. import reads


class ChangelogPage(Changelog):  # type: ignore[misc]
    def get(self) -> Any:
        """Returns an entry for every commit, but reads only the commits that this page shows.

        The others are only counted and linked to, so their entries need only a revision.
        """
        if not storage.repo.head.is_valid():
            return super().get()
        reads.record(reads.ANYTHING)
        commit_ids = storage.repo.git.rev_list("HEAD", "--").split()
        revisions = [commit_id[:6] for commit_id in commit_ids]
        entries = [{"revision": revision} for revision in revisions]

        first_shown = self.commit_start or revisions[0]
        if first_shown in revisions:
            start = revisions.index(first_shown)
            # Otterwiki's page ends with the first commit of the next.
            shown = slice(start, start + self.commit_count + 1)
            entries[shown] = map(with_links, storage.log_of_commits(commit_ids[shown]))
        return entries


def with_links(entry: dict[str, Any]) -> dict[str, Any]:
    """Gives each file of a commit the name and the address that the template shows."""
    files = {}
    for file in entry["files"]:
        name, url = auto_url(file, entry["revision"])
        files[file] = {"name": name, "url": url, "mimetype": guess_mimetype(file)}
    return entry | {"files": files}
