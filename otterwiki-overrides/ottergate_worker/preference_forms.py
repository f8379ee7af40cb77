"""Lets a form of Otterwiki's preferences change only what was changed in it.

Otterwiki stores every field that a form sends, so a tab that was opened earlier would undo what
was saved in another since. Each form therefore carries digests of the values that it showed.
"""

import hashlib

from flask import Flask, Response, current_app, g, request
from markupsafe import Markup

from .preferences import OWNERS_MAY_SET, Preferences

FIELD = "ottergate_shown"
#: Four checkboxes share this row, each as a word.
SHORTCUTS = "SIDEBAR_SHORTCUTS"
SHORTCUTS_FIELD = "ottergate_shown_shortcuts"


def install(app: Flask, preferences: Preferences) -> None:
    def note_rows() -> None:
        if (request.endpoint or "").startswith("admin") and FIELD in request.form:
            g.rows_before_the_form = preferences.permitted_rows()

    def keep_untouched_rows(response: Response) -> Response:
        if "rows_before_the_form" in g:
            shown = request.form[FIELD].split()
            stored = preferences.permitted_rows()
            untouched = [name for name, value in stored.items() if digest(name, value) in shown]
            before = g.rows_before_the_form
            wanted = {name: before[name] for name in untouched if name in before}
            if SHORTCUTS in before and stored[SHORTCUTS] != before[SHORTCUTS]:
                was = request.form.get(SHORTCUTS_FIELD, "")
                wanted[SHORTCUTS] = merge_words(was, stored[SHORTCUTS], before[SHORTCUTS])
            preferences.store(wanted)
        return response

    app.before_request(note_rows)
    app.after_request(keep_untouched_rows)
    app.jinja_env.filters["with_shown_values"] = with_shown_values


def with_shown_values(html: str) -> Markup:
    """A block of Otterwiki's, with the hidden fields added to its form."""
    shown = " ".join(digest(name, current_app.config.get(name)) for name in sorted(OWNERS_MAY_SET))
    hidden = Markup('<input type="hidden" name="{}" value="{}">')
    fields = hidden.format(FIELD, shown)
    fields += hidden.format(SHORTCUTS_FIELD, current_app.config[SHORTCUTS].lower())
    return Markup(str(html).replace("</form>", f"{fields}</form>"))


def merge_words(was: str, sent: str, now: str) -> str:
    """Adds to `now` the words that the form added, and takes out those that it took out."""
    added = set(sent.split()) - set(was.split())
    removed = set(was.split()) - set(sent.split())
    return " ".join(sorted((set(now.lower().split()) | added) - removed))


def digest(name: str, value: object) -> str:
    # An empty menu is stored as an empty list, and starts out as no text.
    text = "" if value in (None, "[]") else str(value)
    return hashlib.sha256(f"{name}={text}".encode()).hexdigest()[:16]
