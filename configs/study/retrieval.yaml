name: retrieval
systems: [IPA, AM0LM0, AM0LMt, AMtLM0, AMtLMt, accommodated, units]
encoder: openai/whisper-base  # Of the system `encoder`. It may be a run of fine_tune.
searched: 1000  # Utterances of the target.
trained_on: 1000  # Others, for the systems that know the target language.
queries: 40  # And as many for development.
least_phones: 6
units: {}  # Changes to the configs of these two experiments, which run on the searched audio.
accommodate: {}
