"""Tells the gateway of a page that Otterwiki has renamed, so that its rules and links follow it."""

from urllib.parse import urlencode

from flask import Response, after_this_request, g
from otterwiki.plugins import hookimpl, plugin_manager


def install() -> None:
    plugin_manager.register(RenameReporter())


class RenameReporter:
    @hookimpl  # type: ignore[untyped-decorator]
    def page_renamed(self, old_pagepath: str, new_pagepath: str) -> None:
        def report(response: Response) -> Response:
            response.headers["X-Ottergate-Renamed"] = urlencode({old_pagepath: new_pagepath})
            # `forms.py` has noted whether the form asked for this.
            if g.get("wants_links_updated"):
                response.headers["X-Ottergate-Mend-Links"] = "1"
            return response

        after_this_request(report)
