"""`python -m jaxcopula`."""

import sys

from jaxcopula._cli.main import main

sys.exit(main())
