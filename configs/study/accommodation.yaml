name: accommodation
rounds: 1  # Of decoding and adapting.
added: 6  # New units, for the sounds that the start is least sure of.
