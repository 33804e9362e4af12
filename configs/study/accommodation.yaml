name: accommodation
rounds: 1  # Of decoding and adapting.
added: auto  # New units, for the sounds that the start is least sure of: 6, or 0 with an encoder.
