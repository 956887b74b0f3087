"""What is particular to a panel: its calendar, changes, spells and forecasts."""
