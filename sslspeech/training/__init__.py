"""One Lightning module per training regime."""
