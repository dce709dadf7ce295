# Copy this to .github/workflows/ and check-policy to .github/, and make the job a required check.
name: policy

# This event runs the base branch's workflow and script, so a pull request cannot edit them to take the token.
on: pull_request_target

permissions:
  contents: read

jobs:
  approved:
    # A runner that reaches the broker, with countersign on its PATH.
    runs-on: self-hosted
    timeout-minutes: 10
    steps:
      - uses: actions/checkout@v4
        with:
          ref: ${{ github.base_ref }}
          fetch-depth: 0
      - run: git fetch origin "$PROPOSED"
        env:
          PROPOSED: ${{ github.event.pull_request.head.sha }}
      - run: sh .github/check-policy HEAD "$PROPOSED" policies
        env:
          PROPOSED: ${{ github.event.pull_request.head.sha }}
          REASON: ${{ github.event.pull_request.title }} (${{ github.event.pull_request.html_url }})
          COUNTERSIGN_URL: ${{ vars.COUNTERSIGN_URL }}
          COUNTERSIGN_TOKEN: ${{ secrets.COUNTERSIGN_TOKEN }}
