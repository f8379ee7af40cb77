"""Keeps what a template wrote apart from what a page did, as each template is compiled.

A template's own scripts, handlers and forms are made known to the policy. Whatever Otterwiki puts
into its templates unescaped goes through the cleaner, unless it is the operator's.
"""

import hashlib
import re
from pathlib import Path

import otterwiki
from flask import Flask
from jinja2 import FileSystemBytecodeCache
from jinja2.ext import Extension
from markupsafe import Markup

from . import cleaner

OTTERWIKI_FOLDER = str(Path(otterwiki.__file__).parent)

#: A Jinja expression or statement, which may have quotes and angle brackets of its own.
JINJA = r"\{\{.*?\}\}|\{%.*?%\}"
#: A script, a form's opening tag or a handler; or else a comment or a raw block, which is skipped.
ACTIVE_HTML = re.compile(
    r"(?P<skipped>\{#.*?#\}|\{%-?\s*raw\b.*?endraw\s*-?%\})"
    rf"|(?P<element><script\b.*?</script>|<form\b(?>{JINJA}|[^>])*>)"
    rf'|(?P<attribute>\son[a-z]+)="(?P<code>(?>{JINJA}|[^"])*)"',
    re.DOTALL,
)
SCRIPT_OR_STYLE = re.compile(
    rf"(?P<opening><(?P<tag>script|style)\b(?>{JINJA}|[^>])*>)(?P<rest>.*?</(?P=tag)>)", re.DOTALL
)
URL_FOR = re.compile(r"\burl_for\(")
MARKED_SAFE = re.compile(r"\{\{\s*(?P<value>[^{}]*?)\s*\|\s*safe\s*\}\}")
#: These values are the operator's HTML. `extra_js` is from the operator's plugins.
OPERATOR_HTML = re.compile(r"config\.HTML_EXTRA_|load_custom_html|plugin_html_|extra_js")
#: The sidebars' hooks are handed a page, so what they give is neither trusted nor cleaned.
SIDEBAR_HOOK = re.compile(r"plugin_sidebar_")
#: In Otterwiki's create and rename forms, a page's name could end this string.
QUOTED_VALUE = re.compile(r"'(\{\{\w+\}\})'")
#: The toolbar's buttons share one handler, or their hashes would make a header of over 4 KB.
TOOLBAR_COMMAND = re.compile(r"otterwiki_editor\.(\w+)\(\)")
#: Where the editor sends a picture that is pasted into it.
PASTE_URL = "url_for('inline_attachment', pagepath=pagepath"


class Rewriter(Extension):
    def preprocess(self, source: str, name: str | None, filename: str | None = None) -> str:
        if filename and filename.startswith(OTTERWIKI_FOLDER):
            source = filter_safe_values(source, is_layout=filename.endswith("/layout.html"))
            source = fit_to_gateway(source)
        source = SCRIPT_OR_STYLE.sub(with_prefixed_urls, source)
        return ACTIVE_HTML.sub(trusted, source)


def filter_safe_values(source: str, is_layout: bool) -> str:
    """Replaces `| safe` with `| trust` for the operator's HTML, and with `| clean` for a page's."""

    def filtered(found: re.Match[str]) -> str:
        value = found["value"]
        if OPERATOR_HTML.match(value):
            return "{{ " + value + " | string | trust }}"
        # The layout's `content` is for plugins that make a page of their own.
        if is_layout or SIDEBAR_HOOK.match(value):
            return found[0]
        return "{{ " + value + " | string | clean }}"

    return MARKED_SAFE.sub(filtered, source)


def fit_to_gateway(source: str) -> str:
    # A browser sends no cookie for a manifest unless it is told to.
    source = source.replace('rel="manifest"', 'rel="manifest" crossorigin="use-credentials"')
    source = source.replace("fetch('/-/", "fetch('{{ prefix() }}/-/")
    # With this, the gateway sends a pasted picture after its page, if that has been renamed.
    return source.replace(PASTE_URL, f"{PASTE_URL}, began_at=revision or 'new'")


def with_prefixed_urls(element: re.Match[str]) -> str:
    """The gateway puts a wiki's path into attributes, but not into scripts and styles."""
    return element["opening"] + URL_FOR.sub("mounted_url_for(", element["rest"])


def trusted(found: re.Match[str]) -> str:
    """Wraps a match of `ACTIVE_HTML` in the filter that makes it known to the policy."""
    if found["skipped"]:
        return found[0]
    if found["element"]:
        return "{% filter trust %}" + found[0] + "{% endfilter %}"
    return trusted_handler(found)


def trusted_handler(found: re.Match[str]) -> str:
    """Only code that never varies is trusted, so what varies moves to `data-argument`."""
    code = found["code"]
    argument = ""
    if command := TOOLBAR_COMMAND.fullmatch(code):
        code = "otterwiki_editor[this.dataset.argument]()"
        argument = command[1]
    elif quoted := QUOTED_VALUE.search(code):
        code = code.replace(quoted[0], "this.dataset.argument")
        argument = quoted[1]
    if re.search(JINJA, code):
        return found[0]
    handler = found["attribute"] + '="{% filter trust_handler %}' + code + '{% endfilter %}"'
    return f'{handler} data-argument="{argument}"' if argument else handler


def install(app: Flask, scratch: Path) -> None:
    def clean(html: str) -> Markup:
        return cleaner.clean(str(html), app.config["RENDERER_HTML_ALLOWLIST"])

    app.jinja_env.filters["clean"] = clean
    app.jinja_env.add_extension(Rewriter)
    app.jinja_env.bytecode_cache = bytecode_cache(scratch)


def bytecode_cache(scratch: Path) -> FileSystemBytecodeCache:
    """Compiling the templates takes longer than all the rest of waking, so the result is kept.

    Each wiki has its own copy, since this is code that its next worker runs.
    """
    # Jinja cannot tell when the rewriting in this file has changed.
    version = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:8]
    for file in scratch.glob("__jinja2_*.cache"):
        if version not in file.name:
            file.unlink(missing_ok=True)
    return FileSystemBytecodeCache(str(scratch), f"__jinja2_{version}_%s.cache")
