name: Regenerate

# On a branch that changes the schemas or the pins, commit the bindings that follow from them, and say in its pull
# request what changed.
on:
  push:
    branches-ignore: [main]
    paths: ["schemas/**", pyproject.toml, constraints.txt]

permissions:
  contents: write
  pull-requests: write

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
      - name: Put the differences from main in the pull request
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          mkdir "$RUNNER_TEMP/main"
          git archive origin/main schemas | tar -x -C "$RUNNER_TEMP/main"
          .nox/regenerate/bin/ocppj diff "$RUNNER_TEMP/main/schemas" schemas --markdown > "$RUNNER_TEMP/whole.md" || [ $? = 1 ]
          cat "$RUNNER_TEMP/whole.md" >> "$GITHUB_STEP_SUMMARY"
          head -c 60000 "$RUNNER_TEMP/whole.md" > "$RUNNER_TEMP/report.md" # the most that a comment holds
          if gh pr view "$GITHUB_REF_NAME" > /dev/null 2>&1; then
            gh pr comment "$GITHUB_REF_NAME" --body-file "$RUNNER_TEMP/report.md" --edit-last --create-if-none
          else
            gh pr create --draft --head "$GITHUB_REF_NAME" --title "Update the schemas" --body-file "$RUNNER_TEMP/report.md"
          fi
