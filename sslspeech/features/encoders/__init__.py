"""Pretrained speech encoders as a front end.

`front_end.py` turns utterances into frames with an `Encoder` (`encoder.py`), which `pretrained.py`
takes from the Hugging Face hub or a folder. `whisper.py` and `wav2vec2.py` run the two families.

Long audio is cut into overlapping chunks, each of which starts on a whole frame, so times do not
drift. A state depends on its context and its place in the window, so chunks cannot give exactly the
states of one long pass. States are normalized, reduced by PCA and interpolated from 50 to 100 a
second, so that three HMM states fit into a short phone. Each frame also gets the log energy of its
audio, which finds the pauses. An HMM takes them without deltas or splicing, because they already
hold their context.
"""
