"""The public names that span several tasks: `load`, `Recognizer`, `score` and `segment`."""
