"""The `{{PageIndex}}` embedding, with Otterwiki's options and HTML, and entries from the index."""

import fnmatch

from flask import render_template
from mistune import escape
from otterwiki.plugins import EmbeddingArgs, hookimpl, plugin_manager
from otterwiki.renderer_embeddings import PageIndexEmbedding

from .page_index import Detail, EntriesByLetter, entries_below

#: `cleaner.HANDLERS` allows this handler.
HEADINGS_SWITCH = (
    '<div class="d-inline-block custom-switch font-size-12 mb-10">\n'
    '    <input type="checkbox" id="switch-headings" {checked} value=""'
    " onchange=\"otterwiki.toggleClass(event.target.checked,'pagetoc')\">"
    '<label for="switch-headings">Toggle page headings</label>\n'
    "</div>"
)


def install() -> None:
    for plugin in list(plugin_manager.get_plugins()):
        if type(plugin) is PageIndexEmbedding:
            plugin_manager.unregister(plugin)
            plugin_manager.register(IndexedEmbedding())


class IndexedEmbedding(PageIndexEmbedding):  # type: ignore[misc]
    """Inherits the embedding's help, and the hook that sets `page` to the page being rendered."""

    page = None

    @hookimpl  # type: ignore[untyped-decorator]
    def embedding_render(self, embedding: str, args: EmbeddingArgs) -> str | None:
        if embedding.lower() not in ("pageindex", "page index"):
            return None
        is_list = args.options_raw.get("style", "").lower() == "list"
        shows_headings = args.get_flag("toc", False)

        pagepath = self.page.pagepath if self.page else None
        detail = Detail.PATH_AND_HEADINGS if is_list else Detail.NAME_AND_HEADINGS
        entries = entries_below(pagepath, detail)
        if (pattern := args.options_raw.get("src", "*")) != "*":
            entries = with_matching_titles(entries, pattern)

        if is_list:
            return f'<div class="pageindex-embedding">{as_list(entries, shows_headings)}</div>'
        switch = ""
        if args.get_flag("toggle", True):
            switch = HEADINGS_SWITCH.format(checked="checked" if shows_headings else "")
        columns = render_template(
            "snippets/pageindex.html", pages=entries, hide_toc=not shows_headings
        )
        return f'{switch}<div class="pageindex-embedding">{columns}</div>'


def with_matching_titles(entries: EntriesByLetter, pattern: str) -> EntriesByLetter:
    matching: EntriesByLetter = {}
    for letter, letter_entries in entries.items():
        for entry in letter_entries:
            if fnmatch.fnmatch(entry.title.rstrip("/"), pattern):
                matching.setdefault(letter, []).append(entry)
    return matching


def as_list(entries: EntriesByLetter, shows_headings: bool) -> str:
    items = []
    for letter in sorted(entries):
        for entry in entries[letter]:
            sublist = ""
            if shows_headings and entry.toc:
                links = [link(url, text) for _, text, url in entry.toc]
                sublist = bullets(links)
            items.append(link(entry.url, entry.title) + sublist)
    return bullets(items)


def bullets(items: list[str]) -> str:
    return "<ul>" + "".join(f"<li>{item}</li>" for item in items) + "</ul>"


def link(url: str, text: str) -> str:
    return f'<a href="{escape(url)}">{escape(text)}</a>'
