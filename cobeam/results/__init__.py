"""What a run gives: the Result, its warnings and exports, and comparisons."""
