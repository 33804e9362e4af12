# Transcribed speech: a user's corpus at `path`, or else the built-in synthetic one.
name: synthetic
language: en  # Of the synthetic corpus: en, es, ru or cs.
path: null
dev_path: null  # A separate corpus of development speech, in place of a share.
test_path: null  # A separate corpus of test speech.
lexicon: null  # Without one, letters are the phones.
spelling: null  # A file of rules for letters that are not one phone each, such as `ll` or `é = e`.
lm: null  # An ARPA file; without one, it is trained from the transcripts.
text: null  # A file of text without audio, or a word list, which that model learns from too.
unit: words  # What to recognize: words or phones.
transcripts: words  # Or phones: the labels of the corpus's phone segmentation.
letters: null  # The punctuation marks that are letters, such as ":!". Null is learned from the text.
trust_drafts: false  # Take a machine's drafts for transcripts, though nobody has checked them.
boundaries: false  # For recognize: train on the times in the tiers of words and phones.

# Shares to hold out, where the corpus has no such subset.
development: 0.1
test: 0
division: auto  # stable or shuffled. auto is stable for your own corpus, and else shuffled.
minutes: null  # For experiments: only so many minutes are transcribed, development speech included.
labeled: null  # For experiments: only this share of the training speech keeps its transcripts.

encoding: null
tier: null
channel: null
allow_pipes: false
phone_set: 61
