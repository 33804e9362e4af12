layer: auto  # The layer that the head takes, or a list. auto is one for a linear head, else four.
head: auto  # linear or convolutional. auto is linear if a small encoder's layers are tuned.
tuned_layers: auto  # From the top one down, or all. auto is 2, but 0 for a large encoder on a CPU.
rank: 0  # Above 0, only low-rank adapters of those layers are trained.

steps: auto  # auto grows as the root of the minutes of speech, and falls with the batch's size.
batch_seconds: auto  # Of all ranks together. auto is 16 for each.
learning_rate: auto  # Its peak. auto is 4e-4 for whisper-base, and less for wider encoders.
checkpointing: auto  # Compute layers twice to save memory. auto does for large encoders on a GPU.

speeds: auto  # That is [0.9, 1.0, 1.1], but 1 where a CPU would spend most of its time on them.
time_mask: 0.2
channel_mask: 0.1
dropout: 0.1

cross_entropy: 1  # Its weight beside MMI.
acoustic_scale: 0.125  # Of the scores within MMI.
denominator_order: 2

# In a search.
encoder_weight: 1.5
gaussian_weight: auto

learn_words: true  # From the drafts of the untranscribed speech.
