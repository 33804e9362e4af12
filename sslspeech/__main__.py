"""`python -m sslspeech`."""

from sslspeech.cli.main import main

main()
