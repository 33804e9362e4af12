"""The two public names that span several tasks: `load` and `Recognizer`."""
