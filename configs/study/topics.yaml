name: topics
ladder: false  # Also score the paper's simpler systems, and one without adaptation.
supervised: null  # Changes to the config that train the ladder's supervised recognizer.
