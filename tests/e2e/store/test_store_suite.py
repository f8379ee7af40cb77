"""The store's tests are in Rust, and `cargo test` runs them on SQLite. This gives them the servers
for their run on PostgreSQL and S3."""

import os
import re
import subprocess

import pytest

from harness.engines import Platform
from harness.machine import ROOT


# The time is for building the Rust tests, if `tests/run` has not done so.
@pytest.mark.timeout(1200)
def test_the_store_keeps_its_promises_on_postgres_and_s3():
    inherited = {name: text for name, text in os.environ.items() if not name.startswith("AWS_")}
    done = subprocess.run(
        ["cargo", "test", "--locked", "--lib", "store::tests"],
        cwd=ROOT,
        env=inherited | Platform().env() | {"TESTED_STORAGE": "shared"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"test result: ok\. [1-9]", done.stdout), "no Rust test has that name any more"
