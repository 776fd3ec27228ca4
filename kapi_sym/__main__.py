"""Makes `python -m kapi_sym` run the `kapi-sym` command."""

import sys

from kapi_sym.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
