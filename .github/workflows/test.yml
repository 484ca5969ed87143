name: test
on: [push, pull_request]

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 40
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # tests/release runs the released code
      - uses: actions/setup-python@v5
        with:
          # The last is the host's. The others are for the environments that the tests build.
          python-version: |
            3.9
            3.10
            3.12
            3.13
            3.11

      # As root, for the tests that need namespaces, cgroups and a second user.
      - name: All checks
        if: runner.os == 'Linux'
        run: sudo --preserve-env env "PATH=$PATH" bash .ci/run

      # The other tests read /proc, send POSIX signals or build Linux packages.
      - name: Portable tests
        if: runner.os != 'Linux'
        run: |
          python -m pip install uv
          uv pip install --system --editable . --group test-all
          python -m pytest -m "portable and not slow" $(git grep -l mark.portable -- "tests/*test_*.py")
