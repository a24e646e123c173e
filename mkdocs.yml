# `mkdocs build` writes the manual to site/, and `mkdocs serve` shows it. Both need the docs extra.
site_name: autoconj
site_description: Gaussian processes with non-Gaussian likelihoods
strict: true
use_directory_urls: false # so that the pages also open straight from disk
exclude_docs: tools/
not_in_nav: results/ # benchmarks.md leads to these
hooks: [docs/tools/site_hooks.py]
watch: [README.md, notebooks, autoconj, likelihood_zoo]
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the reader's own fonts: the site asks nothing of other hosts
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - admonition
  - pymdownx.highlight:
      default_lang: text
      pygments_lang_class: true
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 4

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            docstring_section_style: list
            extensions: [docs/tools/inherited_constructors.py]
            filters: ["!.*"] # a member is public only if its page names it
            heading_level: 2
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Getting started:
      - Tutorial: tutorial.md
      - How it works: augmentation.md
      - Choosing a method: methods.md
  - Building a model:
      - Inputs and limits: data.md
      - Ready-made likelihoods: zoo.md
      - Declaring a likelihood: likelihoods.md
      - Several latent functions: several-latents.md
      - Censored data: censoring.md
      - Kernels, means and priors: models.md
  - Fitting:
      - cavi, laplace and ep: approximations.md
      - Big data with svi: big-data.md
      - Nearest neighbours: neighbours.md
      - The Gibbs sampler: gibbs.md
      - Other samplers: reference-samplers.md
  - Using a fit:
      - Predictions and checks: predictions.md
      - Saving: saving.md
      - scikit-learn: scikit-learn.md
  - Notebooks: [] # site_hooks.py lists them
  - API reference:
      - What is public: api.md
      - Likelihoods: api/likelihoods.md
      - The zoo: api/zoo.md
      - Models: api/models.md
      - Inference: api/inference.md
      - Results: api/results.md
      - Plots: api/plots.md
      - Estimators: api/estimators.md
  - Background:
      - The mathematics: mathematics.md
      - Certificates: certificates.md
      - The mixing law: tilted.md
      - Benchmarks: benchmarks.md
      - Upgrading: upgrading.md
      - Architecture: architecture.md
