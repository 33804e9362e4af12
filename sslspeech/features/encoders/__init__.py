"""Pretrained speech encoders as a front end.

`front_end.py` turns utterances into frames with an `Encoder` (`encoder.py`), which `pretrained.py`
takes from the Hugging Face hub or a folder. `whisper.py` and `wav2vec2.py` run the two families.
"""
