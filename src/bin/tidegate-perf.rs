//! `tidegate-perf` is built here because `cargo install --git` wants one package with binaries.

/// The same as the gateway's.
#[global_allocator]
static ALLOCATOR: tidegate_dataplane::Allocator = tidegate_dataplane::Allocator;

fn main() -> anyhow::Result<()> {
    tidegate_perf::main()
}
