"""Questions that a fit answers through its likelihood, and so not by counting simulated rows."""
