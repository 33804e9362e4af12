sample_rate: 16000
window: 0.025
hop: 0.005
order: 12
bands: 23
dither: 1.0
