# The ladder of `topics`, beside tokenizers that know the transcripts.
name: topic_benchmarks
ladder: true
supervised: null
minutes: [4, 8, 16]  # Of transcribed speech, for each supervised tokenizer.
recognizer:  # Changes to the config that train those.
  model:
    {stages: [mono, tri, lda, sat], states: 3, context: 3, tying: untied, projection: lda, size: 1}
  features: {vtln: false}
  data: {development: 0.1}
  decoding: {lm_weight: auto}
  trainer: {max_epochs: 12}
basic:  # Further changes for the first, which is also scored by its best path without context.
  model: {stages: [mono]}
