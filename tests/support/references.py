"""Libraries that tests compare with, but that cannot be installed beside every torch."""

import pytest


def import_torchaudio():
    """Skips the test if torchaudio is absent, or was built for another torch."""
    try:
        import torchaudio
    except Exception as error:
        pytest.skip(f"needs a torchaudio that loads: {error}")
    return torchaudio
