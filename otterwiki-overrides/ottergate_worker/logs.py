"""Log records go to standard error as lines of JSON, which the gateway puts in its own log."""

import json
import logging
import sys


class JsonLines(logging.Formatter):
    def __init__(self, wiki: str | None) -> None:
        super().__init__()
        self.wiki = wiki

    def format(self, record: logging.LogRecord) -> str:
        return json.dumps({"wiki": self.wiki, "message": super().format(record)})


def start(wiki: str | None) -> None:
    """`wiki` is the slug of a worker's wiki, or `None` in the launcher."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonLines(wiki))
    logging.basicConfig(level=logging.ERROR, handlers=[handler], force=True)
