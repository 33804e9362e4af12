site_name: sslspeech
site_description: GMMs and GMM-HMMs for speech with few transcripts
theme: readthedocs
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 2
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_options: {warnings: false}
nav:
  - index.md
  - tutorial.md
  - Tasks:
      - recognizer.md
      - segmenting.md
      - drafting.md
      - vocabulary.md
      - scoring.md
      - alignment.md
      - fine_tuning.md
      - self_training.md
      - units.md
      - topics.md
      - search.md
      - classifier.md
      - sweeps.md
      - research.md
  - Results:
      - results.md
      - results/recognition.md
      - results/alpha.md
      - results/encoders.md
      - results/drafting.md
      - results/alignment.md
      - results/self_training.md
      - results/units.md
      - results/search.md
      - results/classifiers.md
      - results/speed.md
      - papers.md
  - Reference:
      - encoders.md
      - data.md
      - transcripts.md
      - files.md
      - configuration.md
      - scale.md
      - python.md
      - reference.md
      - upgrading.md
      - architecture.md
