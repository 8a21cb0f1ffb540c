"""`eblup demo`, into a folder beside the results."""

import sys

from eblup.cli import main

if __name__ == "__main__":  # the demo's workers import this module too
    sys.argv = ["eblup", "demo", "-o", f"{sys.argv[2]}.demo"]
    main()
