"""From a lexicon, a language model or a transcript to a graph of HMM states."""
