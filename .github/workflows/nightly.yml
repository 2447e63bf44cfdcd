name: Nightly

on:
  schedule:
    - cron: "17 2 * * *"
  workflow_dispatch:

permissions:
  contents: read

env:
  # The minimum version, as in Cargo.toml.
  RUSTUP_TOOLCHAIN: "1.95"

jobs:
  search:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        shard: [1, 2, 3, 4, 5, 6, 7, 8]
    steps:
      - uses: actions/checkout@v7
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal
      # Each night has seeds of its own. The merge gives the verdict, so a violation is no failure here.
      - run: |
          cargo build --release --locked
          target/release/wreckon run --seed $((GITHUB_RUN_NUMBER * 100000000)) --seeds 10m \
            --shard ${{ matrix.shard }}/8 --keep-going --json shard-${{ matrix.shard }}.json ||
            test $? -eq 1
      - uses: actions/upload-artifact@v7
        with:
          name: shard-${{ matrix.shard }}
          path: |
            shard-*.json
            wreckon-failures/

  merge:
    needs: search
    if: ${{ !cancelled() }}
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v7
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal
      - uses: actions/download-artifact@v8
        with:
          pattern: shard-*
          merge-multiple: true
      - run: cargo run --release --locked -- merge shard-*.json --json report.json --html report.html
      - uses: actions/upload-artifact@v7
        if: ${{ !cancelled() }}
        with:
          name: report
          path: report.*

  fuzz:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        target: [schedule_pager, schedule_log, schedule_batch, parse_log, parse_pager, parse_batch,
          parse_replay, parse_exec_replay, parse_report]
    steps:
      - uses: actions/checkout@v7
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal
      - uses: actions/cache/restore@v6
        with:
          path: fuzz/corpus/${{ matrix.target }}
          key: fuzz-${{ matrix.target }}-${{ github.run_id }}
          restore-keys: fuzz-${{ matrix.target }}-
      - run: |
          cargo install cargo-fuzz --locked
          mkdir -p fuzz/corpus/${{ matrix.target }}
          cargo fuzz run -s none ${{ matrix.target }} fuzz/corpus/${{ matrix.target }} \
            corpus/fuzz/${{ matrix.target }} -- -max_total_time=3600 -timeout=60
      # A night that ends in a crash has grown the corpus too.
      - uses: actions/cache/save@v6
        if: ${{ !cancelled() }}
        with:
          path: fuzz/corpus/${{ matrix.target }}
          key: fuzz-${{ matrix.target }}-${{ github.run_id }}
      - uses: actions/upload-artifact@v7
        if: failure()
        with:
          name: crash-${{ matrix.target }}
          path: fuzz/artifacts/
