//! Has a gateway restore itself from a whole state file, or from records that pass for ones with
//! the right checksum.

#![no_main]

use tidegate_fuzz::{Records, Rig};
use tidegate_store::Store;

fn from_file(bytes: &[u8]) -> Option<Records> {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("state.sqlite"), bytes).unwrap();
    let store = Store::open(directory.path()).ok()?;
    store.origin().and_then(|_| store.records()).ok()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let records = if bytes.starts_with(b"SQLite") {
        from_file(bytes)
    } else {
        postcard::from_bytes(bytes).ok()
    };
    if let Some(Ok(mut rig)) = records.map(|records| Rig::new(records, true)) {
        rig.wind_up();
    }
});
