"""When this process began to load the package. Source that changed later is not what it runs."""

import time

LOADED_AT = time.time()
