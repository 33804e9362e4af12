"""One module per benchmark, each with `run(repeats) -> dict`."""
