# What is trained besides the configured system.
name: self_training
methods: [collective, confidence, all]  # One round of each, at the cutoff and at these shares.
shares: [0.3]
sizes: [0.5, 2]  # Other model sizes to try for the supervised start.
systems: {}  # By name: changes to `selection`, and perhaps an `objective`.
