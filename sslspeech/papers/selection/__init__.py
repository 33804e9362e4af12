"""The comparisons of Varadarajan and others: the ways to select and use machine transcripts."""
