"""The table of systems of Siu and others."""
