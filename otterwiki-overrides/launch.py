"""What the gateway runs. Python's isolated mode leaves this folder off the import path."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parent))

    from ottergate_worker import launcher

    launcher.main(sockets=Path(sys.argv[1]))
