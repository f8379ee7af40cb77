"""An operator's own Python, with plugins for Otterwiki in it."""

import subprocess
from pathlib import Path

from .machine import OTTERWIKI_PYTHON, ROOT

#: In place of the real one, as in a Python that was set up for an earlier release.
WITHOUT_NH3 = {"nh3": "raise ImportError"}


def plugin(name):
    return {f"plugin_{name}": (ROOT / f"tests/peers/plugins/{name}.py").read_text()}


def python_with(folder, modules):
    """`modules` maps names to source. Those named `plugin_…` are registered as plugins."""
    subprocess.run([OTTERWIKI_PYTHON, "-m", "venv", "--without-pip", folder], check=True)
    (own,) = Path(folder).glob("lib/python*/site-packages")
    (shared,) = OTTERWIKI_PYTHON.parents[1].glob("lib/python*/site-packages")
    (own / "otterwiki.pth").write_text(f"{shared}\n")
    for name, source in modules.items():
        (own / f"{name}.py").write_text(source)
        if name.startswith("plugin_"):
            (about := own / f"{name}-1.dist-info").mkdir()
            (about / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
            (about / "entry_points.txt").write_text(f"[otterwiki]\n{name} = {name}\n")
    return folder / "bin/python"
