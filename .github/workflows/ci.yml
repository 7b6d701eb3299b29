name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      # The tests expect Debian 12's BIRD and FRR, and make namespaces and containers of their own.
      - run: |
          docker run --rm --privileged --init \
            --volume "$PWD:/src" --workdir /src --volume /var/lib/docker rust:1.95-bookworm \
            bash -c 'scripts/install-packages docker.io && { dockerd >/tmp/dockerd.log 2>&1 & .ci/run; }'
