# What is trained besides the configured system.
name: self_training
methods: [collective, confidence, all]  # A round of maximum likelihood for each.
shares: [0.3]
sizes: [0.5, 2]  # Other model sizes to try for the supervised start.
start_epochs: 20  # Its iterations per stage: a flat start needs more than later models do.
systems: {}  # By name: changes to `selection`, and perhaps an `objective`.
