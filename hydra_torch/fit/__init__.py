"""One fit: its settings, the loading of its data, and the loop that runs it."""
