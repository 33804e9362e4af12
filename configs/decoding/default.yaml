vocabulary: auto  # open writes unseen words too. auto is closed with a lexicon, and else chooses.
lm_weight: auto  # Chosen on development speech, like the next.
word_bonus: auto
beam: 14
lattice_beam: 7
max_active: 5000
adaptation: auto  # none, fmllr, mllr or both; auto is fmllr after the sat stage.
lm_order: 3  # Of a language model trained from the transcripts. auto is 5 for phones.
lm_min_sentences: 3  # Different transcripts that an n-gram needs. With 1, a model holds them all.
spelling_network: true  # An open vocabulary also scores its words with a small recurrent network.
order: auto  # To search with; lattices are rescored with the whole model.
