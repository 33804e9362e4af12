"""Train a model: `python train.py +experiment=NAME [overrides]`."""

from sslspeech.cli.train import main

if __name__ == "__main__":
    main()
