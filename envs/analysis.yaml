# Written by update.py from requirements.lock.
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12.8
  - pip=25.0.1
  - pip:
      - annotated-types==0.8.0
      - donfig==0.8.1.post1
      - google-crc32c==1.9.1
      - gsd==5.0.1
      - jaxtyping==0.3.11
      - numcodecs==0.16.6
      - numpy==2.4.6
      - packaging==25.0
      - pandas==3.1.2
      - pydantic==2.14.4
      - pydantic-core==2.50.5
      - python-dateutil==4.0.0
      - pyyaml==6.0.5
      - scipy==1.17.1
      - tqdm==4.70.2
      - typing-extensions==4.16.0
      - typing-inspection==0.4.5
      - tzdata==2026.6
      - wadler-lindig==0.1.8
      - xarray==2026.9.0
      - zarr==3.1.6
