"""Reads which of the Rust files in `proxy/` import which others.

A module is the tuple of its names below the crate's root, such as `("wiki", "changes")`.
"""

import re

from .machine import ROOT

SOURCE = ROOT / "proxy"
USE = re.compile(r"^ *(?:pub(?:\([^)]*\))? )?use ([^;]*);", re.MULTILINE)
INLINE_PATH = re.compile(r"\b(?:crate|super)(?:::\w+)+")


def module_of(file):
    names = file.relative_to(SOURCE).with_suffix("").parts
    return names[:-1] if names[-1] in ("mod", "lib") else names


def paths_in(use_tree):
    """Yields each path of `a::{b, c::{d, e}}` by itself."""
    prefix, brace, rest = use_tree.strip().partition("{")
    if not brace:
        yield prefix
        return
    depth = 0
    item = ""
    for character in rest.removesuffix("}") + ",":
        if character == "," and depth == 0:
            yield from (prefix + path for path in paths_in(item) if path)
            item = ""
        else:
            depth += {"{": 1, "}": -1}.get(character, 0)
            item += character


class Module:
    def __init__(self, file):
        self.name = module_of(file)
        # A file's own tests may use anything.
        code = re.sub(r"//.*", "", file.read_text().partition("mod tests {")[0])
        self.children = re.findall(r"\bmod (\w+);", code)
        #: The whole path of each item of this crate that the file imports, by its name here.
        self.imported = {}
        for use_tree in USE.findall(code):
            for path in paths_in(" ".join(use_tree.split())):
                path, _, alias = path.partition(" as ")
                if whole := self.whole_path(path.removesuffix("::self")):
                    self.imported[alias or whole[-1]] = whole
        inline = [self.whole_path(path) for path in INLINE_PATH.findall(USE.sub("", code))]
        self.mentioned = [*self.imported.values(), *inline]

    def whole_path(self, path):
        """Returns `None` for a path into another crate."""
        names = tuple(path.split("::"))
        if names[0] == "crate":
            return names[1:]
        if names[0] == "super":
            levels = names.count("super")
            return self.name[:-levels] + names[levels:]
        return self.name + names if names[0] in self.children else None


def imports_between_files():
    """Returns the modules that define what each module imports. A module and its own submodules
    are one unit, so their imports of each other are left out."""
    modules = {module.name: module for module in map(Module, SOURCE.rglob("*.rs"))}

    def definer_of(path):
        length = max(length for length in range(len(path) + 1) if path[:length] in modules)
        name, item = path[:length], path[length:]
        reexported = item and modules[name].imported.get(item[0])
        return definer_of(reexported + item[1:]) if reexported else name

    def is_related(one, other):
        return one[: len(other)] == other or other[: len(one)] == one

    return {
        name: {other for other in map(definer_of, module.mentioned) if not is_related(name, other)}
        for name, module in modules.items()
    }
