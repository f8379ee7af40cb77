"""Runs Rust tests on PostgreSQL and S3. `cargo test` by itself runs them on SQLite."""

import os
import re
import subprocess

import pytest

from .engines import Platform
from .machine import ROOT

#: The time is for building the Rust tests, if `tests/run` has not done so.
may_build_rust_tests = pytest.mark.timeout(1200)


def assert_pass_on_postgres_and_s3(module, **variables):
    inherited = {name: text for name, text in os.environ.items() if not name.startswith("AWS_")}
    done = subprocess.run(
        ["cargo", "test", "--locked", "--lib", module],
        cwd=ROOT,
        env=inherited | Platform().env() | {"TESTED_STORAGE": "shared"} | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"test result: ok\. [1-9]", done.stdout), "no Rust test has that name any more"
