"""From a lexicon, a language model or a transcript to a graph of HMM states.

Every arc takes a frame, and back-off arcs are folded into the phone before them. A label means
staying in a tied state or entering it, so transition probabilities are part of the frames' scores,
and a graph stays valid while its model trains. Each pronunciation ends in its own marker through
determinization.
"""
