"""What every package needs: errors, value checks, atomic files, locks and the version."""
