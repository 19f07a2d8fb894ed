"""What every package needs: errors, caveats, options, records and files."""
