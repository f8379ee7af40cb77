"""An Otterwiki plugin that adds script to pages, in each way that Otterwiki offers."""

from otterwiki.plugins import hookimpl, plugin_manager


class Operators:
    @hookimpl
    def template_html_head_inject(self, page):
        return "<script>window.ran = ['head']</script>"

    @hookimpl
    def template_html_body_inject(self, page):
        return (
            '<script src="/-/plugin/operators/file.js"></script>'
            "<img src=/none.png onerror=\"ran.push('handler')\">"
        )

    @hookimpl
    def renderer_javascript(self):
        return "ran.push('renderer');"

    @hookimpl
    def url_request(self, plugin, extra, method="GET", values=None):
        script = "ran.push('file')", {"Content-Type": "text/javascript"}
        return script if plugin == "operators" else None


plugin_manager.register(Operators())
