"""From a DataFrame to a `Dataset` and back."""
