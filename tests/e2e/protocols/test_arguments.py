"""The tools' schemas and results are ones that a strict client can take."""

import json
import os
import subprocess

import jsonschema

from harness.agents import tool
from harness.peers import PEERS
from harness.released import with_every_tool


def test_the_inspectors_strict_check_finds_nothing(make_gateway, tmp_path):
    gateway = make_gateway(top='root_wiki = "main"', tables=with_every_tool()).start()
    token = gateway.new_wiki("--semantic-search", "on", slug="main").token()
    command = ["node", PEERS / "node_modules/.bin/mcp-inspector", "--cli", f"{gateway.url}/mcp"]
    command += ["--method", "tools/list", "--strict", "--header", f"Authorization: Bearer {token}"]
    env = {"PATH": os.environ["PATH"], "HOME": str(tmp_path)}
    done = subprocess.run(command, capture_output=True, text=True, env=env)
    assert (done.returncode, done.stderr) == (0, "")
    tools = {one["name"]: one for one in json.loads(done.stdout)["tools"]}
    assert len(tools) == 25
    agent = gateway.anonymous()
    agent.headers["Authorization"] = f"Bearer {token}"
    page = tool(agent, "read_note", path="Home")
    assert page["frontmatter"] is None
    jsonschema.validate(page, tools["read_note"]["outputSchema"])
