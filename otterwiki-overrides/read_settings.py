"""Reads Otterwiki's `settings.cfg` from standard input without running it, and prints JSON.

Each setting is null if it is not sure to be a plain literal. Otherwise it has its value as text,
and whether Python takes it for true.
"""

import ast
import json
import sys

Setting = dict[str, str | bool | None] | None


def read(source: str) -> dict[str, Setting]:
    settings: dict[str, Setting] = {}
    for statement in ast.parse(source).body:
        forget_what_may_change(settings, statement)
        if isinstance(statement, ast.Assign | ast.AnnAssign) and statement.value:
            for name in names_assigned(statement):
                settings[name] = literal(statement.value)
    return {name: setting for name, setting in settings.items() if name.isupper()}


def forget_what_may_change(settings: dict[str, Setting], statement: ast.stmt) -> None:
    """Marks as unknown each name that the statement assigns, deletes or imports, at any depth."""
    for node in ast.walk(statement):
        if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
            settings[node.id] = None
        elif isinstance(node, ast.alias) and node.name == "*":
            settings.update(dict.fromkeys(settings))
        elif isinstance(node, ast.alias):
            settings[node.asname or node.name] = None


def names_assigned(statement: ast.Assign | ast.AnnAssign) -> list[str]:
    targets = statement.targets if isinstance(statement, ast.Assign) else [statement.target]
    return [target.id for target in targets if isinstance(target, ast.Name)]


def literal(node: ast.expr) -> Setting:
    try:
        value = ast.literal_eval(node)
        return {"text": as_text(value), "is_true": bool(value)}
    except (ValueError, TypeError):
        return None


def as_text(value: object) -> str | None:
    if value is None:
        return None
    if isinstance(value, list | tuple | dict):
        return json.dumps(value)
    return value.decode() if isinstance(value, bytes) else str(value)


if __name__ == "__main__":
    try:
        print(json.dumps(read(sys.stdin.read())))
    except SyntaxError as error:
        # The line's text is left out, since it may hold a secret.
        sys.exit(f"line {error.lineno} is not valid Python")
