"""What a run gives: the Result, its traffic, trace, caveats and files. It runs nothing."""
