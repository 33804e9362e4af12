"""The recognizer, and the one pipeline that trains it.

Read `pipeline.py`, which runs the `stages/` in turn. `regimes/` trains Gaussians and `training/`
networks. `decoder.py` decodes, and `model.py` is what a user loads.
"""
