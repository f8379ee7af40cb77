"""git, untouched by this machine's settings."""

import os
import subprocess

GIT_ENV = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")} | {
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_TERMINAL_PROMPT": "0",
    "GIT_ASKPASS": "",
    "GIT_OPTIONAL_LOCKS": "0",
    **{f"GIT_{who}_NAME": "Operator" for who in ("AUTHOR", "COMMITTER")},
    **{f"GIT_{who}_EMAIL": "operator@example.com" for who in ("AUTHOR", "COMMITTER")},
}


def run_git(folder, *args):
    command = ["git", "-c", "core.quotePath=false", "-c", "gc.auto=0", *map(str, args)]
    return subprocess.run(
        command, cwd=folder, env=GIT_ENV, capture_output=True, text=True, errors="replace"
    )


def git(folder, *args):
    done = run_git(folder, *args)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
