name: fine_tuning
start_epochs: 20  # The iterations of each stage of the Gaussians.
