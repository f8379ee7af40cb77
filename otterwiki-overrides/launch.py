"""The script that the gateway runs, with either `--trial` or the folder for workers' sockets."""

import gc
import os
import sys
from pathlib import Path

if __name__ == "__main__":
    # Python's isolated mode leaves this folder off the import path.
    sys.path.insert(0, str(Path(__file__).parent))
    # The plugins go last, so that a package that one brings replaces none of Otterwiki's.
    if plugins := os.environ.pop("OTTERGATE_PLUGINS", None):
        sys.path.append(plugins)

    # What the imports make lives for good, and collecting would take a quarter of their time.
    gc.disable()
    from ottergate_worker import launcher, trial

    if sys.argv[1] == "--trial":
        gc.enable()
        trial.main()
    else:
        launcher.main(sockets=Path(sys.argv[1]))
