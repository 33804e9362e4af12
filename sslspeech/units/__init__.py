"""Self-organizing units from audio alone (Siu, Gish and others).

Read `segmenter.py`, `trajectories.py` and `segmental.py` for the first labels, then `regime.py`
for the iterations, and `experiment.py`. The model is a recognizer.

The steps:
1. Pauses are found by loudness. Dynamic programming cuts the rest into segments in which 14 band
   powers change little (section 3.1.1, `segmenter.segment`).
2. The segments' trajectories are clustered by binary-split k-means, with the area between them as
   the distance, and refined by EM (`segmental.train_mixture`). Only the labels go on, without their
   times.
3. Each iteration trains state-tied mixtures and a bigram on the labels (equation 4,
   `UnitDiscovery._train`), and decodes new ones (equation 5, `UnitDiscovery.add`). The second adds
   HLDA, and the third speaker-adaptive training.
4. The last labels train triphones, quinphones that rescore their lattices, and a trigram.

Where the code departs from the paper:
- The paper only cites its segmenter. Here the penalty for a new segment is fitted to the corpus, so
  that segments last `units.segment_seconds` on average.
- In noisy speech, units would grow longer with every iteration. So the word bonus is set after each
  one, by how far their mean duration is from 1.2 times that.
- The model's size follows the amount of audio.
- An iteration decodes once, with the speakers' transforms from its own training.
- The paper knows its speakers. Here a recording under 30 s that is its speaker's only one is
  grouped with others of similar mean features.
- An encoder's states in a pause vary with the speech around it, and would attract units of their
  own. So units that lie mostly in a pause are dropped from the labels before each iteration.

For search, the model carries a second, plain recognizer of its units, with the normalization and
dereverberation of the multilingual model.
"""
