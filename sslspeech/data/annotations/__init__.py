"""Time-aligned transcripts: a reader per format gives tiers, and `roles` says what each holds."""
