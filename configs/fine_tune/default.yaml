layer: auto  # The encoder's top layer that is kept. auto is at two thirds of its depth.
tuned_layers: 2  # From that one down, or all.
rank: 0  # Above 0, only low-rank adapters of those layers are trained.

steps: auto  # Batches. auto grows as the root of the transcribed minutes.
batch_seconds: 16  # Of all ranks together.
learning_rate: auto  # Its peak. auto is 4e-4 for whisper-base, and less for wider encoders.
checkpointing: auto  # Compute layers twice to save memory. auto does for large encoders on a GPU.

speeds: [0.9, 1.0, 1.1]
time_mask: 0.2
channel_mask: 0.1
dropout: 0.1

cross_entropy: 1  # Its weight beside MMI.
acoustic_scale: 0.125  # Of the scores within MMI.
denominator_order: 2

# In a search.
encoder_weight: 1.5
gaussian_weight: auto
