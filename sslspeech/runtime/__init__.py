"""What every layer uses: devices, threads, ranks, precision, files, progress and settings."""
