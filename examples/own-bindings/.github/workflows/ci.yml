name: CI

on: [push, pull_request]

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 10
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # Set the variable to ocppj's git URL, with a commit: another release may generate other bytes.
      - run: pip install "ocppj[codegen] @ $OCPPJ_URL"
        env:
          OCPPJ_URL: ${{ vars.OCPPJ_URL }}
      - run: ocppj generate --check
      - run: mypy
