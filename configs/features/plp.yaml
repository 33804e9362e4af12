name: plp
sample_rate: 16000
window: 0.025
hop: 0.005
order: 12
bands: 23
dither: 1.0
dereverb: 0  # Takes this share of each band's recent power off, against reverberation.

# For HMMs.
cmvn: mean  # Per speaker: mean, mean_variance, none, or speech (the louder frames' mean).
vtln: false
group_seconds: 0  # Group short recordings of unknown speakers into speakers of this length.
