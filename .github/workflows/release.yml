# Publishes a tag such as v0.2.0 on PyPI. This workflow has never been run.
# PyPI must know it as a trusted publisher, with the environment "pypi".
name: release
on:
  push:
    tags: ["v*"]
  workflow_dispatch:  # builds and tries the wheels, and publishes nothing

permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: >-
          make dist WHEELS="any
          manylinux_2_17_x86_64 manylinux_2_17_aarch64
          musllinux_1_2_x86_64 musllinux_1_2_aarch64"
      - name: The tag names the version that was built
        if: github.ref_type == 'tag'
        run: test -f "dist/wetlands_transfer-${GITHUB_REF_NAME#v}.tar.gz"
      - uses: actions/upload-artifact@v4
        with:
          name: dist
          path: dist/wetlands_transfer-*

  try:
    needs: build
    strategy:
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
        image: ["python:3.12-slim", "python:3.12-alpine"]  # glibc and musl, both with no compiler
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/download-artifact@v4
        with:
          name: dist
          path: dist
      # Only what a call needs is installed, since zarr's codecs may have no wheel for musl.
      - name: The native part loads, and hands a result over
        env:
          IMAGE: ${{ matrix.image }}
          PROGRAM: |
            import numpy, wetlands_runtime
            env = wetlands_runtime.EnvironmentManager().main_environment
            task = env.submit("numpy", "invert", numpy.zeros(1 << 26, "u1")).wait_for()
            assert (task.result == 255).all()
            assert "handed over" in task.transfers[-1].reason, task.transfers
        run: >-
          docker run --rm --volume "$PWD/dist:/dist:ro" --env PROGRAM "$IMAGE" sh -ec '
          pip install cloudpickle filelock numpy packaging platformdirs psutil tomli uv;
          pip install --no-index --no-deps --find-links /dist wetlands-transfer;
          python -c "$PROGRAM"'

  publish:
    if: github.ref_type == 'tag'
    needs: try
    runs-on: ubuntu-latest
    environment: pypi
    permissions:
      id-token: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          name: dist
          path: dist
      - uses: pypa/gh-action-pypi-publish@release/v1
