import os
import sys
import tempfile
from pathlib import Path

from harness.machine import resolve_localhost_subdomains

from . import api, browsing, excerpts, gateways, pages, proxy, recall, scale

BENCHMARKS = {
    "proxy": proxy.run,
    "pages": pages.run,
    "paths": pages.under_a_path,
    "browsing": browsing.run,
    "huge": browsing.huge,
    "scale": scale.run,
    "api": api.run,
    "semantic": api.semantic_search,
    "recall": recall.run,
    "excerpts": excerpts.run,
    "gateways": gateways.run,
    "empty": gateways.empty_gateway,
    "empty-huge": lambda folder: gateways.empty_gateway(folder, 50_000, 0),
}

resolve_localhost_subdomains()
# Off the core of whatever is measured.
os.sched_setaffinity(0, {1})
names = sys.argv[1:] or list(BENCHMARKS)
if unknown := set(names) - set(BENCHMARKS):
    sys.exit(f"there is no benchmark {unknown.pop()}; choose from {', '.join(BENCHMARKS)}")
for name in names:
    print(f"\n{name}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        BENCHMARKS[name](Path(folder))
