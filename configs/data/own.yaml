# A user's table or segmented corpus. The other data configs extend this one.
name: null
path: null
classes: null  # Keep only these classes.

# Hiding labels, to measure what the unlabeled rows bring. Shares up to 1, counts above.
labeled: null
unlabeled: null
labeled_gender: null
folds: 1

# Reading. Null is detected.
encoding: null
unlabeled_marks: ["?"]
label_column: null
id_column: null
ignore_columns: []
header: null
decimal: null
tier: null
channel: null
phone_set: 39
