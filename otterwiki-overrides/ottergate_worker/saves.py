"""Fits what the editor sends and gets back to the gateway, which merges saves that overlap.

`listings/editor.py` opens the editor.
"""

import json
from urllib.parse import unquote

from flask import Flask, Response, flash, request

from .errors import refusal

#: Otterwiki says this of a draft whose page has changed since, and `draft.html` corrects it.
SAVING_OVERWRITES = "Saving the draft overwrites these changes"
SAVING_MERGES = "Saving merges the draft with these changes"
#: A preview's JSON has this if it has no script.
NO_PREVIEW_SCRIPT = b'"preview_js":""'


def install(app: Flask) -> None:
    app.jinja_env.globals.update(
        otterwiki_overwrites=SAVING_OVERWRITES, ottergate_merges=SAVING_MERGES
    )
    app.before_request(refuse_unmerged_save)
    app.after_request(remove_preview_script)
    app.after_request(flash_notice)


def refuse_unmerged_save() -> Response | None:
    """The gateway reads, and so merges, only a save that is URL-encoded."""
    is_urlencoded = request.mimetype == "application/x-www-form-urlencoded"
    if request.endpoint == "save" and request.form.get("revision") and not is_urlencoded:
        hint = "Send a save that names a revision as application/x-www-form-urlencoded."
        return refusal(415, "This save cannot be merged", hint)
    return None


def flash_notice(response: Response) -> Response:
    """Shows what the gateway has to say of a merge, if the save has gone through."""
    notice = request.environ.get("HTTP_X_OTTERGATE_NOTICE")
    if notice and response.status_code == 302:
        flash(unquote(notice), "alert-secondary")
    return response


def remove_preview_script(response: Response) -> Response:
    """The editor would `eval` a plugin's script, which the policy does not allow."""
    is_preview = request.endpoint == "preview" and response.is_json
    if is_preview and NO_PREVIEW_SCRIPT not in response.get_data():
        response.set_data(json.dumps(response.get_json() | {"preview_js": ""}))
    return response
