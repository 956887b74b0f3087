"""The posterior, its optima, and the moves and chains that sample it."""
