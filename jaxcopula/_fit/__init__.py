"""`prepare`, and the methods that turn what it gives into a `Run`."""
