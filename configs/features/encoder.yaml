# The hidden states of a pretrained Whisper, wav2vec2, XLS-R, MMS, HuBERT or WavLM model.
name: encoder
model: null  # A name on the Hugging Face hub, or a folder.
layer: auto  # From 1, or a list. auto is the middle one, and for topics a higher one too.
dimension: auto  # Components to keep.
slow: auto  # Prefer components that change slowly. auto does for topics.
chunk_seconds: 8  # Longer audio is encoded in overlapping chunks of this length.
sample_rate: 16000
hop: 0.01

cmvn: mean
group_seconds: 0
# These two apply only to cepstra. Where an experiment sets them, they are left out.
vtln: false
dereverb: 0
