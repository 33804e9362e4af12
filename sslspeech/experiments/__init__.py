"""Running an experiment: `running.py` from a config, and `from_python.py` as `sslspeech.train`."""
