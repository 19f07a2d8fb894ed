"""Starting a run, on real processes or in memory."""
