"""`fit` and its result, which draws on every layer but the command line."""
