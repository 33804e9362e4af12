name: generative
alpha: auto  # Or a number, or a list to choose from.
transductive: false
