"""`python -m sslspeech`."""

from sslspeech.cli.main import main

if __name__ == "__main__":
    main()
