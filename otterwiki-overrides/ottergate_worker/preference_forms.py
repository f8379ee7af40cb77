"""Lets a form of Otterwiki's preferences change only what was changed in it.

Otterwiki stores every field that a form sends, so a tab that was opened earlier would undo what
was saved in another since. Each form therefore carries digests of the values that it showed.
"""

import hashlib

from flask import Flask, Response, current_app, g, request
from markupsafe import Markup

from .preferences import OWNERS_MAY_SET, Preferences

#: The hidden field that has a digest of each value that the form showed.
SHOWN_DIGESTS_FIELD = "ottergate_shown"
#: Four checkboxes share this row, each as a word. A hidden field has the words that were shown.
SHORTCUTS = "SIDEBAR_SHORTCUTS"
SHOWN_SHORTCUTS_FIELD = "ottergate_shown_shortcuts"


def install(app: Flask, preferences: Preferences) -> None:
    def note_rows() -> None:
        is_admin_page = (request.endpoint or "").startswith("admin")
        if is_admin_page and SHOWN_DIGESTS_FIELD in request.form:
            g.rows_before_the_form = preferences.permitted_rows()

    def restore_untouched_rows(response: Response) -> Response:
        if "rows_before_the_form" in g:
            preferences.store(rows_to_restore(g.rows_before_the_form, preferences.permitted_rows()))
        return response

    app.before_request(note_rows)
    app.after_request(restore_untouched_rows)
    app.jinja_env.filters["with_shown_values"] = with_shown_values


def rows_to_restore(before: dict[str, str], after: dict[str, str]) -> dict[str, str]:
    """Takes the rows from before and after Otterwiki stored the form's fields."""
    shown_digests = request.form[SHOWN_DIGESTS_FIELD].split()
    rows = {}
    for name, value in after.items():
        is_untouched = digest(name, value) in shown_digests
        if is_untouched and name in before:
            rows[name] = before[name]
    if SHORTCUTS in before and after[SHORTCUTS] != before[SHORTCUTS]:
        rows[SHORTCUTS] = merge_words(
            shown=request.form.get(SHOWN_SHORTCUTS_FIELD, ""),
            sent=after[SHORTCUTS],
            current=before[SHORTCUTS],
        )
    return rows


def with_shown_values(html: str) -> Markup:
    """Returns a block of Otterwiki's, with the hidden fields added to its form."""
    config = current_app.config
    digests = " ".join(digest(name, config.get(name)) for name in sorted(OWNERS_MAY_SET))
    hidden = Markup('<input type="hidden" name="{}" value="{}">')
    fields = hidden.format(SHOWN_DIGESTS_FIELD, digests)
    fields += hidden.format(SHOWN_SHORTCUTS_FIELD, config[SHORTCUTS].lower())
    return Markup(str(html).replace("</form>", f"{fields}</form>"))


def merge_words(shown: str, sent: str, current: str) -> str:
    """Adds to `current` the words that the form added, and takes out those that it took out."""
    added = set(sent.split()) - set(shown.split())
    removed = set(shown.split()) - set(sent.split())
    return " ".join(sorted((set(current.lower().split()) | added) - removed))


def digest(name: str, value: object) -> str:
    # An empty menu is stored as an empty list, and starts out as no text.
    text = "" if value in (None, "[]") else str(value)
    return hashlib.sha256(f"{name}={text}".encode()).hexdigest()[:16]
