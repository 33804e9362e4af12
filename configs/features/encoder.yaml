# The hidden states of a pretrained Whisper, wav2vec2, XLS-R, MMS, HuBERT, WavLM, w2v-BERT or Omnilingual ASR model.
name: encoder
model: null  # A name on the Hugging Face hub, a folder, or auto: the large Whisper on a GPU, else the base.
layer: auto  # From 1, or a list. auto is the middle one, and for topics a higher one too.
dimension: auto  # Components to keep.
slow: auto  # Prefer components that change slowly. auto does for topics.
chunk_seconds: 8  # Longer audio is encoded in overlapping chunks of this length.
int8: false  # A CPU multiplies in 8-bit integers. That pays only for a large encoder.
sample_rate: 16000
hop: 0.01

cmvn: mean
group_seconds: 0
# These two apply only to cepstra. Where an experiment sets them, they are left out.
vtln: false
dereverb: 0
