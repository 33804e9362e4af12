"""The experiments that only reproduce the papers' tables. The product imports nothing from here."""
