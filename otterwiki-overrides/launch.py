"""What the gateway runs. Python's isolated mode leaves this folder off the import path."""

import gc
import os
import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parent))
    # Last, so that a package that a plugin brings replaces none of Otterwiki's.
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
