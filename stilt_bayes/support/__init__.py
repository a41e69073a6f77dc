"""What every layer uses: errors, limits, progress, safe files, and ways to run tasks."""
