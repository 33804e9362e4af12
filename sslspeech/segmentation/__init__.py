"""Who speaks when, from the signal alone: no model is trained beforehand, and none is downloaded.

`cues` measures each frame, `speech` tells speech from music, noise and silence, `voices` and
`speakers` group it by voice, and `turns` cuts it into utterances.
"""
