# State-level minimum Bayes risk: the expected number of frames in the right tied state.
name: smbr
tau: auto  # Frames at each Gaussian's current estimate, which shorten a step.
