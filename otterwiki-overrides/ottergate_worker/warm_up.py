"""Uses the libraries once before any fork, so that workers share what they build on first use."""

import compileall
import mimetypes
from pathlib import Path

from flask import Flask, render_template_string
from flask_sqlalchemy import SQLAlchemy
from otterwiki.renderer import OtterwikiRenderer
from sqlalchemy import Column, Integer, Text

from . import plugins


def run() -> None:
    # `mimetypes` reads files in /etc, which a worker cannot.
    mimetypes.init()
    # Only a worker can import this package, and its sandbox would not let it keep the bytecode.
    compileall.compile_dir(Path(__file__).parent / "listings", quiet=2)
    app = Flask(__name__)
    app.config["SQLALCHEMY_DATABASE_URI"] = "sqlite://"
    db = SQLAlchemy(app)

    class Row(db.Model):  # type: ignore[name-defined,misc]
        id = Column(Integer, primary_key=True)
        text = Column(Text)

    with app.test_request_context():
        db.create_all()
        db.session.add(Row(text="text"))
        db.session.commit()
        Row.query.filter(Row.id == 1).first()
        db.session.remove()
        db.engine.dispose()
        # A render calls the plugins, which have yet to be set up.
        if not plugins.are_installed():
            OtterwikiRenderer().markdown("# A\n\n*b* [[C]] [d](/e)\n\n- `f`\n")
        render_template_string("{{ 1 }}")
