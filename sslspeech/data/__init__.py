"""Reading audio, tables and corpora, and dividing them into sets."""
