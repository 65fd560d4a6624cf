name: wheels

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  build:
    name: ${{ matrix.name }}
    runs-on: ${{ matrix.runner }}
    strategy:
      fail-fast: false
      matrix:
        # Each is built on its own architecture, so that it can be run there too.
        include:
          - { name: linux-x86_64, runner: ubuntu-24.04, target: x86_64 }
          - { name: linux-aarch64, runner: ubuntu-24.04-arm, target: aarch64 }
          - { name: macos-x86_64, runner: macos-15-intel, target: x86_64 }
          - { name: macos-aarch64, runner: macos-15, target: aarch64 }
          - { name: windows-x86_64, runner: windows-2025, target: x64 }
          - { name: sdist, runner: ubuntu-24.04 }
    steps:
      - uses: actions/checkout@v5
      # The oldest supported Python; an abi3 wheel serves all later ones.
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - name: Build the wheel
        if: matrix.target
        uses: PyO3/maturin-action@v1
        with:
          target: ${{ matrix.target }}
          manylinux: auto
          rust-toolchain: stable
          args: --release --locked --out dist
      - name: Build the sdist
        if: ${{ !matrix.target }}
        uses: PyO3/maturin-action@v1
        with:
          command: sdist
          rust-toolchain: stable
          args: --out dist
      - name: Audit the wheel
        if: matrix.target && runner.os == 'Linux'
        run: pipx run auditwheel show dist/*.whl
      # The package's source is in python/, so the tests can import only what was installed.
      - name: Run the tests on what was built
        env:
          OPENBLAS_NUM_THREADS: "1"
        run: |
          python -m pip install "$(echo dist/*)[test]"
          python -m pytest --quiet --numprocesses auto --dist worksteal
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.name }}
          path: dist
