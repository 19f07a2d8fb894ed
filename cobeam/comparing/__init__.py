"""Several schemes on one scenario: running them, their table, and which to pick."""
