"""What every layer needs: threads, progress, warnings and ranges of rows."""
