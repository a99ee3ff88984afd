name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    container:
      image: rust:1.95-bookworm
      # A regtest network's processes outlive the command that starts them, so one must reap them.
      options: --init
    env:
      XDG_CACHE_HOME: /var/cache/ci
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      # It holds ccache's copies of RocksDB and the Bitcoin kernel, cargo-deny and Python's packages.
      - uses: actions/cache@v4
        with:
          path: /var/cache/ci
          key: ci-${{ hashFiles('Cargo.lock', 'rust-toolchain.toml', 'scripts/cargo-tool') }}
          restore-keys: ci-
      - run: .ci/run
