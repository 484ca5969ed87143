name: test
on: [push, pull_request]

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        host: ["3.11", "3.14"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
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
            3.8
            3.9
            3.10
            3.11
            3.12
            3.13
            3.14
            3.15
            ${{ matrix.host }}
          allow-prereleases: true

      - name: Debian's packages
        if: runner.os == 'Linux'
        run: sudo .ci/install-debian-packages

      # As root, for the tests that need namespaces, cgroups and a second user.
      - name: All checks
        if: runner.os == 'Linux' && matrix.host == '3.11'
        run: sudo --preserve-env env "PATH=$PATH" make lint test-all

      - name: The newest host
        if: runner.os == 'Linux' && matrix.host == '3.14'
        run: sudo --preserve-env env "PATH=$PATH" make test-newest

      - name: Install
        if: runner.os != 'Linux'
        run: |
          python -m pip install uv
          uv pip install --system --editable ".[cluster]" --group test eventlet gevent trustme

      # tests/support/windows.py skips what is POSIX by nature.
      - name: Tests on Windows
        if: runner.os == 'Windows'
        run: python -m pytest --numprocesses=auto --without=browser,compiler,conda,history,qt,root,torch

      # The other tests read /proc or build Linux packages.
      - name: Tests on macOS
        if: runner.os == 'macOS'
        run: python -m pytest -m "portable and not slow" $(git grep -l mark.portable -- "tests/*test_*.py")
