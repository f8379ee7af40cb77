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

OTTERWIKIS = str(Path(otterwiki.__file__).parent)

#: An expression may have quotes and angle brackets of its own.
JINJA = r"\{\{.*?\}\}|\{%.*?%\}"
PIECE = re.compile(
    r"(?P<inert>\{#.*?#\}|\{%-?\s*raw\b.*?endraw\s*-?%\})"
    rf"|(?P<element><script\b.*?</script>|<form\b(?>{JINJA}|[^>])*>)"
    rf'|(?P<name>\son[a-z]+)="(?P<code>(?>{JINJA}|[^"])*)"',
    re.DOTALL,
)
#: The gateway puts a wiki's path into attributes, and not into these.
CODE = re.compile(rf"(<(script|style)\b(?>{JINJA}|[^>])*>)(.*?</\2>)", re.DOTALL)
URL_FOR = re.compile(r"\burl_for\(")
UNESCAPED = re.compile(r"\{\{\s*(?P<value>[^{}]*?)\s*\|\s*safe\s*\}\}")
#: `extra_js` is from the operator's plugins. The sidebars' hooks are handed a page, so what they
#: give is neither trusted nor cleaned.
OPERATORS = re.compile(r"config\.HTML_EXTRA_|load_custom_html|plugin_html_|extra_js")
PLUGINS = re.compile(r"plugin_sidebar_")
#: In Otterwiki's create and rename forms, a page's name could end this string.
QUOTED = re.compile(r"'(\{\{\w+\}\})'")
#: The toolbar's buttons share one handler, or their hashes would make a header of over 4 KB.
COMMAND = re.compile(r"otterwiki_editor\.(\w+)\(\)")
#: Where the editor sends a picture that is pasted into it.
PASTE = "url_for('inline_attachment', pagepath=pagepath"


class Separation(Extension):
    def preprocess(self, source: str, name: str | None, filename: str | None = None) -> str:
        if filename and filename.startswith(OTTERWIKIS):
            # The layout's `content` is for plugins that make a page of their own.
            is_layout = filename.endswith("/layout.html")
            source = UNESCAPED.sub(lambda found: unescaped(found, is_layout), source)
            # A browser sends no cookie for a manifest unless it is told to.
            source = source.replace(
                'rel="manifest"', 'rel="manifest" crossorigin="use-credentials"'
            )
            source = source.replace("fetch('/-/", "fetch('{{ prefix() }}/-/")
            # The gateway then sends a pasted picture after its page, if that has been renamed.
            source = source.replace(PASTE, f"{PASTE}, began_at=revision or 'new'")
        source = CODE.sub(
            lambda found: found[1] + URL_FOR.sub("mounted_url_for(", found[3]), source
        )
        return PIECE.sub(piece, source)


def unescaped(found: re.Match[str], is_layout: bool) -> str:
    value = found["value"]
    if OPERATORS.match(value):
        return f"{{{{ {value} | string | trust }}}}"
    return found[0] if is_layout or PLUGINS.match(value) else f"{{{{ {value} | string | clean }}}}"


def piece(found: re.Match[str]) -> str:
    if found["inert"]:
        return found[0]
    if found["element"]:
        return f"{{% filter trust %}}{found[0]}{{% endfilter %}}"
    code, argument = found["code"], ""
    if command := COMMAND.fullmatch(code):
        code, argument = "otterwiki_editor[this.dataset.argument]()", command[1]
    elif quoted := QUOTED.search(code):
        code, argument = code.replace(quoted[0], "this.dataset.argument"), quoted[1]
    if re.search(JINJA, code):
        return found[0]
    handler = f'{found["name"]}="{{% filter trust_handler %}}{code}{{% endfilter %}}"'
    return f'{handler} data-argument="{argument}"' if argument else handler


def install(app: Flask, scratch: Path) -> None:
    def clean(html: str) -> Markup:
        return cleaner.clean(str(html), app.config["RENDERER_HTML_ALLOWLIST"])

    app.jinja_env.filters["clean"] = clean
    app.jinja_env.add_extension(Separation)
    # Compiling the templates takes longer than all the rest of waking. Each wiki has its own copy,
    # since this is code that the next worker runs. Jinja cannot tell when this file has changed.
    version = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:8]
    for stale in scratch.glob("__jinja2_*.cache"):
        if version not in stale.name:
            stale.unlink(missing_ok=True)
    pattern = f"__jinja2_{version}_%s.cache"
    app.jinja_env.bytecode_cache = FileSystemBytecodeCache(str(scratch), pattern)
