"""`python -m jaxcopula`."""

import sys

from jaxcopula._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
