"""Tables 3 and 4 of Zhuang and others, and their baseline.

Random utterances of `data.target` are searched. Others train the systems that know the language,
and that model also times the spoken queries. The queries are the commonest words of at least six
phones, dealt in turn to a test set and a development set. An utterance is relevant if its phones
contain the word's, and a spoken query's own utterance is left out.

One baseline is DTW on MFCCs, normalized as the multilingual model's features are. The other is DTW
on the whitened components of the encoder, whose layers and normalization the development queries
choose.
"""
