//! The `tidegate-perf` command, whose code is in `perf/`. It is a binary of this package because
//! `cargo install` installs the binaries of one package only.

/// The gateway's allocator, so that what is measured in this process allocates as a gateway does.
#[global_allocator]
static ALLOCATOR: tidegate_dataplane::Allocator = tidegate_dataplane::Allocator;

fn main() -> anyhow::Result<()> {
    tidegate_perf::main()
}
