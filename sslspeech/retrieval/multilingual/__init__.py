"""One recognizer of subwords from the phones of several languages."""
