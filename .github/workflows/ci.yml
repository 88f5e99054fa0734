name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", command: .ci/run }
          - { python: "3.11", command: scripts/nox -s lowest }
          - { python: "3.12", command: scripts/nox -s pythons-3.12 }
          - { python: "3.13", command: scripts/nox -s pythons-3.13 }
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # ocppj is installed from this clone's git URL
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - uses: actions/setup-node@v4
        with:
          node-version: 20
      - run: ${{ matrix.command }}
