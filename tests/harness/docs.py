"""Reads the user docs: their examples, and the names that they show a program to use.

A name is a line such as `ottergate wiki set --name`, `PUT /api/v1/pages/{} content` or
`tool read_note`. Where a row of a table gives one flag or field for several commands or routes,
the line lists each of them, with ` | ` between, and one of them must exist.
"""

import json
import re
import shlex
import textwrap
from dataclasses import dataclass

from .agents import rpc

FENCE = re.compile(r"^( *)```(.*)\n((?s:.*?))^\1```$", re.MULTILINE)
FLAG = re.compile(r"(?<![\w-])--[a-z][\w-]*")
METHOD = "(?:GET|POST|PUT|PATCH|DELETE)"
#: These stand alone in the prose, and are git's and cargo's.
OTHER_PROGRAMS_FLAGS = {"--follow-tags", "--timings"}


@dataclass
class Block:
    language: str
    text: str


def read_pages(root):
    files = [root / "README.md", *sorted((root / "docs").rglob("*.md"))]
    return {str(file.relative_to(root)): file.read_text() for file in files}


def blocks(page):
    """The fenced blocks. Before them come the cells of tables that are one whole command."""
    cells = re.findall(r"\| `(ottergate [^`]*)` \|$", page, re.MULTILINE)
    fenced = [Block(language, textwrap.dedent(text)) for _, language, text in FENCE.findall(page)]
    assert not re.search("```|~~~", FENCE.sub("", page)), "a block is not closed as it was opened"
    return [*(Block("sh", cell) for cell in cells), *fenced]


def commands(page):
    """Yields each command of the shell examples, with the lines that continue it."""
    for block in blocks(page):
        if block.language != "sh":
            continue
        command = ""
        for line in block.text.splitlines():
            command += f"{line}\n"
            if command.strip() and is_whole(command):
                yield command.strip()
                command = ""
        assert not command.strip(), f"this command does not end: {command}"


def is_whole(command):
    try:
        shlex.split(command, comments=True)
    except ValueError:
        return False
    return not command.endswith("\\\n")


def spans(text):
    return [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", FENCE.sub("", text))]


def rows(page, heading):
    """The cells of each row, in the tables whose first line starts with `heading`."""
    tables = re.findall(rf"^\| {heading}.*\n.*\n((?:\|.*\n)+)", page, re.MULTILINE)
    assert tables, f"no table starts with {heading}"
    return [line.split("|")[1:-1] for table in tables for line in table.splitlines()]


def documented_names(root):
    pages = read_pages(root)
    listed = set(listed_commands(pages["docs/cli.md"]))
    names = listed | set(rest_routes(pages["docs/api.md"])) | set(tools(pages))
    for page in pages.values():
        names.update(mentioned_commands(page, listed))
        names.update(management_routes(page))
    # One of several says nothing more, if that one is named by itself too.
    return sorted(
        name for name in names if " | " not in name or names.isdisjoint(name.split(" | "))
    )


def with_flags(command, text):
    return [command, *(f"{command} {flag}" for flag in FLAG.findall(text))]


def listed_commands(page):
    found = []
    for usages, description in rows(page, "Command "):
        in_row = []
        for usage in spans(usages):
            words = re.match(r"[a-z][a-z-]*( [a-z][a-z-]*)?", usage)[0].split()
            if in_row and len(words) == 1:
                # `revoke ID`, after `management-token create`, is `management-token revoke`.
                words = in_row[0].split()[1:-1] + words
            in_row.append(" ".join(["ottergate", *words]))
            found += with_flags(in_row[-1], usage)
        if "takes the flags of `wiki set`, apart from" in description:
            (changes,) = [row[1] for row in rows(page, "Command ") if "`wiki set " in row[0]]
            shared = set(FLAG.findall(changes)) - set(FLAG.findall(description))
            found += [f"{in_row[0]} {flag}" for flag in shared if "domain" not in flag]
        else:
            for flag in FLAG.findall(" ".join(spans(description))):
                found.append(" | ".join(f"{command} {flag}" for command in in_row))
    return found


def mentioned_commands(page, listed):
    """Those in the examples and the prose. `ottergate *` stands for any command."""
    paths = [name.split() for name in listed if "--" not in name]
    first_words = {path[1] for path in paths}
    groups = {path[1] for path in paths if len(path) == 3}
    known_flags = OTHER_PROGRAMS_FLAGS | set(FLAG.findall(" ".join(listed)))
    uses = []
    for command in commands(page):
        if not re.match("sudo (useradd|install|systemctl)", command):
            uses += re.findall(r"ottergate (?!ottergate)([a-z][^)#]*)", command)
    for span in spans(page):
        if span.startswith("ottergate "):
            uses.append(span.removeprefix("ottergate "))
        elif span.split()[0] in first_words and FLAG.search(span):
            uses.append(span)
        elif (flag := FLAG.match(span)) and flag[0] not in known_flags:
            yield f"ottergate * {flag[0]}"
    for use in uses:
        words = use.split()
        path = words[:2] if words[0] in groups else words[:1]
        yield from with_flags(" ".join(["ottergate", *path]), use)


def routes_in(texts):
    """`GET`, `POST P/attachments` are two routes, and so are `POST /a/accept`, `/reject`."""
    methods, found = [], []
    for text in texts:
        if re.fullmatch(METHOD, text):
            methods.append(text)
        elif route := re.fullmatch(rf"({METHOD}) (\S+)", text):
            path = re.sub(r"\b(PATH|NAME|ID|SLUG)\b", "{}", re.sub("^P", "/pages/PATH", route[2]))
            found += [f"{method} {path}" for method in [*methods, route[1]]]
            methods = []
        else:
            found.append(found[-1].rpartition("/")[0] + text)
    return found


def rest_routes(page):
    for routes, fields, _ in rows(page, "Route "):
        in_row = [route.replace(" /", " /api/v1/") for route in routes_in(spans(routes))]
        yield from in_row
        yield from (" | ".join(f"{route} {field}" for route in in_row) for field in spans(fields))


def management_routes(page):
    """Those in the prose and the examples. A release's `routes.txt` has the routes of `/auth`."""
    for phrase in re.findall(rf"(?:`{METHOD}`\s+and\s+)?`{METHOD}\s+/api/[^`]*`", page):
        yield from routes_in(spans(phrase))
    for command in commands(page):
        if call := re.search(r"^curl .*\.com(/api/\S+)[\s\\]+--json '(.*)'", command, re.DOTALL):
            route = "POST " + re.sub(r"^/api/wikis/\w+", "/api/wikis/{}", call[1])
            yield from [route, *(f"{route} {field}" for field in json.loads(call[2]))]


def tools(pages):
    for _, names in rows(pages["docs/mcp.md"], "Needs the flag "):
        yield from (f"tool {name}" for name in spans(names))
    for names, *_ in rows(pages["docs/semantic-search.md"], "Argument "):
        # Where the two differ, REST's name comes first.
        yield f"GET /api/v1/semantic-search {spans(names)[0]}"
        yield f"tool semantic_search {spans(names)[-1]}"


def offered_names(gateway):
    """The names in the help, the two OpenAPI documents and the list of tools."""
    wiki = gateway.new_wiki("--semantic-search", "on")
    names = set(offered_commands(gateway, []))
    management = gateway.anonymous().get("/api/openapi.json").json()
    rest = wiki.anonymous().get("/api/v1/openapi.json").json()
    names.update(offered_routes(management, ""), offered_routes(rest, "/api/v1"))
    for tool in rpc(wiki.bearer(), "tools/list").json()["result"]["tools"]:
        name = f"tool {tool['name']}"
        names.add(name)
        names.update(f"{name} {one}" for one in tool["inputSchema"].get("properties", {}))
    return names


def offered_commands(gateway, words):
    text, name = gateway.cli(*words, "--help"), " ".join(["ottergate", *words])
    yield name
    for flag in re.findall(r"^ {2,6}(?:-\w, )?(--[\w-]+)", text, re.MULTILINE):
        yield from (f"{name} {flag}", f"ottergate * {flag}")
    listed = text.partition("Commands:\n")[2].partition("\n\n")[0]
    for word in set(re.findall(r"^  ([\w-]+)", listed, re.MULTILINE)) - {"help"}:
        yield from offered_commands(gateway, [*words, word])


def offered_routes(document, prefix):
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            name = f"{method.upper()} {prefix}{re.sub('{.*?}', '{}', path)}"
            yield name
            yield from (f"{name} {one['name']}" for one in operation.get("parameters", []))
            for body in operation.get("requestBody", {}).get("content", {}).values():
                yield from (f"{name} {one}" for one in body["schema"].get("properties", {}))
