"""From a table to a result: fitting, diagnostics, scoring and storage."""
