"""Fits Otterwiki's pages to the gateway, with templates that extend its own."""

from functools import lru_cache
from pathlib import Path

from bs4 import BeautifulSoup
from flask import Flask, request
from jinja2 import ChoiceLoader, FileSystemLoader, PrefixLoader
from markupsafe import Markup

from .order import Order


def install(app: Flask, order: Order) -> None:
    otterwikis = app.jinja_env.loader
    if otterwikis is None:
        raise RuntimeError("Otterwiki has no template loader")
    ours = FileSystemLoader(Path(__file__).parent / "templates")
    # A template of ours takes the name of one of Otterwiki's, and extends it as `otterwiki/NAME`.
    originals = PrefixLoader({"otterwiki": otterwikis})
    app.jinja_env.loader = ChoiceLoader([ours, originals, otterwikis])
    app.jinja_env.filters["without"] = without
    app.jinja_env.globals.update(
        platform_url=order.platform_url,
        has_mail=order.has_mail,
        wiki_slug=order.slug,
        is_anonymous=is_anonymous,
        protection=protection,
        publishes_to=publishes_to,
    )
    # Flask-WTF offers its `csrf_token` as a global and in each template's context.
    app.jinja_env.globals["csrf_token"] = no_token
    app.context_processor(lambda: {"csrf_token": no_token})


def no_token() -> str:
    """A real token would make every page unique. The gateway checks a form's origin instead."""
    return "unused"


def is_anonymous() -> bool:
    """To Otterwiki, the gateway's anonymous reader looks signed in."""
    return "HTTP_X_OTTERGATE_ANONYMOUS" in request.environ


def protection() -> str:
    """Returns what the gateway says of the rules at this page, or nothing if the wiki has none."""
    return str(request.environ.get("HTTP_X_OTTERGATE_PROTECTION", ""))


def publishes_to() -> str:
    """Returns who reads a page that has no rule, but only in an owner's form that can publish."""
    return str(request.environ.get("HTTP_X_OTTERGATE_PUBLISHES_TO", ""))


@lru_cache(maxsize=64)
def without(html: str, selector: str) -> Markup:
    """Returns a block of Otterwiki's, less the elements that a CSS selector matches."""
    fragment = BeautifulSoup(html, "html.parser")
    for element in fragment.select(selector):
        element.decompose()
    return Markup(fragment.decode())
