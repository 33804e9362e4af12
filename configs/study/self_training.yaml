# What is trained besides the configured system.
name: self_training
compare: true  # False leaves out the methods and systems below.
methods: []  # Such as [collective, confidence, all]: a round of maximum likelihood for each.
shares: [0.3]
second_iteration: false  # Select each share again, after a round at the collective cutoff.
sizes: [0.5, 2]  # Other model sizes to try for the supervised start. Larger ones follow if need be.
start_epochs: 20  # Its iterations per stage: a flat start needs more than later models do.
systems: {}  # By name: changes to `selection`, and perhaps an `objective`.
to_transcribe: 0  # Compare so many minutes that `select --to-transcribe` picks with random ones.
