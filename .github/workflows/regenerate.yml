name: Regenerate

# On a branch that changes the schemas or the pins, commit the bindings that follow from them.
on:
  push:
    branches-ignore: [main]
    paths: ["schemas/**", pyproject.toml, constraints.txt]

permissions:
  contents: write

jobs:
  regenerate:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: scripts/nox -s regenerate
      - name: Commit what changed, once it passes
        run: |
          git add schemas generated docs/actions
          git diff --cached --quiet && exit 0
          git -c user.name='github-actions[bot]' -c user.email='41898282+github-actions[bot]@users.noreply.github.com' \
            commit -m "Regenerate the bindings" -m "The schemas or the pins changed."
          .ci/run # a push made by a workflow starts no other workflow
          git push
