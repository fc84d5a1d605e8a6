# `make docs` builds the manual into site/, whose pages open from the disk. The search box needs a
# server, such as `mkdocs serve`.
site_name: latgen
site_description: Speech to word lattices, transcripts, confidences and keyword hits, for PyTorch
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [site.css]
hooks: [docs/site_hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false # the source is only read, so torch is never imported
            docstring_style: null
            extensions: [docs/site_docstrings.py]
            filters: ["!^_", "!^extra_repr$"]
            heading_level: 3
            inherited_members: true
            members_order: source
            line_length: 90
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: index.md
      - Install: install.md
      - Benchmarks: benchmarks.md
  - Guides:
      - Transcribe and subtitle: guides/transcribe.md
      - Use a published model: guides/published-model.md
      - Use Whisper: guides/whisper.md
      - Add your own vocabulary: guides/vocabulary.md
      - Align a transcript: guides/align.md
      - Train through the decoder: guides/train.md
      - Evaluate on many GPUs: guides/evaluate.md
  - Models:
      - Use your own model: models.md
      - ONNX models: onnx.md
      - Transducers: transducers.md
      - The shipped model: model-card.md
      - Training: training.md
      - Come from another decoder: migrating.md
  - Methods:
      - Lattices: lattices.md
      - On-the-fly composition: composition.md
      - Rescoring: rescoring.md
      - Confidences and keywords: consensus.md
      - Phone lattices: robust.md
      - Texts and hotwords: vocabulary.md
      - Alignment: alignment.md
      - Streams: streaming.md
      - Evaluation at scale: scale.md
      - GPUs: gpu.md
  - Reference:
      - Commands: commands.md
      - Python: python.md
      - Classes and functions: reference/latgen.md
      - Automata: reference/fsa.md
      - Drop-in decoders: reference/compat.md
      - Formats: formats.md
      - JSON output: json.md
      - Glossary: glossary.md
      - Bibliography: bibliography.md
  - Development:
      - Architecture: architecture.md
      - Contributing: contributing.md
