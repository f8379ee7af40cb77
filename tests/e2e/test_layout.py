"""The folders are the architecture that the docs describe, and the docs' links lead somewhere."""

import graphlib
import re

from harness.imports import SOURCE, imports_between_files
from harness.machine import ROOT

ROWS = re.findall(r"^\| `(\w+)/` \|(.*)", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
INSIDE = {name: rest.split("|")[1] for name, rest in ROWS if rest.count("|") == 2}
#: From the top down.
WINGS = list(INSIDE)


def folders(parent):
    return {one.name for one in parent.iterdir() if one.is_dir()} - {"__pycache__"}


def test_the_map_is_the_folder_listing():
    assert folders(SOURCE) == set(WINGS)
    assert {file.name for file in SOURCE.iterdir() if file.is_file()} == {"lib.rs", "main.rs"}
    assert folders(ROOT / "tests/e2e") <= set(WINGS)
    for wing, inside in INSIDE.items():
        assert all((SOURCE / wing / name).exists() for name in re.findall("`(.*?)`", inside)), wing


def imported_by(file):
    """The names at the crate's root that a file uses."""
    text = file.read_text()
    depth = len(file.relative_to(SOURCE).parts) - (file.name == "mod.rs")
    if file.suffix == ".rs":
        # Inside `mod tests`, the first `super` is the file itself.
        code, _, tests = text.partition("mod tests {")
        text = code.replace("super::" * depth, "crate::")
        text += tests.replace("super::" * (depth + 1), "crate::")
    for group in re.findall(r"crate::\{([^;]*)\};", text):
        yield from re.findall(r"(?:^|,)\s*(\w+)", re.sub(r"\{.*?\}", "", group, flags=re.DOTALL))
    yield from re.findall(r"crate::(\w+)", text)


def test_a_wing_imports_only_those_below_it():
    upward = {
        f"{file.relative_to(SOURCE)} imports {name}"
        for position, wing in enumerate(WINGS)
        for file in [*(SOURCE / wing).rglob("*.rs"), *(SOURCE / wing).rglob("*.html")]
        for name in imported_by(file)
        if name in WINGS[:position]
    }
    assert upward == set()


def test_no_files_import_each_other_in_a_circle():
    imports = imports_between_files()
    assert ("server", "checks") in imports["server", "gate"]
    # This raises a `CycleError`, which names the files, if there is a circle.
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)


def test_the_files_that_the_map_names_exist():
    for page in (ROOT / "docs/architecture.md", ROOT / "CONTRIBUTING.md"):
        for path in re.findall(r"`(?:proxy/)?(\w+/[\w/.]*)`", page.read_text()):
            if path.partition("/")[0] in WINGS:
                assert (SOURCE / path).exists(), f"{page.name}: {path}"


def anchors(file):
    headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings}


def test_the_docs_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")]:
        prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.S)
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {path}#{anchor}"
