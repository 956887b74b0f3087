"""A fit's result, and how it and its checkpoints are stored."""
