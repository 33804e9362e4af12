"""Who speaks when, with two pretrained networks and a Bayesian HMM.

`frames` measures a recording with the detector in `silero`, and `speech` decides where its speech
is. `cells` cuts that up, and `encoder` embeds the voice in each cell. `speakers` groups the cells
with `vbx`, `voices` compares the groups, and `turns` joins the cells into utterances. `people`
gives a person one name in all recordings.
"""
