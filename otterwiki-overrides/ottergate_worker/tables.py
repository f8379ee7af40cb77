"""Hands the DataTable embedding's options to the browser as data.

Otterwiki writes a script from them, which the policy cannot allow, since it comes from a page.
`templates/wiki.html` has the script that reads the data.
"""

import html
import json

from otterwiki.plugins import EmbeddingArgs, hookimpl, plugin_manager
from otterwiki.renderer_embeddings import DatatableEmbedding


class TableOptions:
    def __init__(self, original: DatatableEmbedding) -> None:
        self.original = original

    # Otterwiki asks its plugins in the reverse of pluggy's order, so this one is asked first.
    @hookimpl(trylast=True)  # type: ignore[untyped-decorator]
    def embedding_render(self, embedding: str, args: EmbeddingArgs) -> str | None:
        try:
            rendered: str | None = self.original.embedding_render(embedding=embedding, args=args)
        finally:
            # Otterwiki's embedding writes a script only for the tables that are left with it.
            tables = self.original.datatables
            self.original.datatables = {}
        if not rendered:
            return rendered
        for name, options in tables.items():
            table_id = f'id="s-dt-{name}"'
            data = f'data-table-options="{html.escape(json.dumps(options))}"'
            rendered = rendered.replace(table_id, f"{table_id} {data}")
        return rendered


def install() -> None:
    for plugin in list(plugin_manager.get_plugins()):
        if isinstance(plugin, DatatableEmbedding):
            plugin_manager.register(TableOptions(plugin))
