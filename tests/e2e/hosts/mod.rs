//! The gateway on Debian's kernels and on real drivers, in machines that QEMU emulates. A boot is
//! slow, so each test boots one kernel and runs all cases on it. `HOST_CASES=bond,tagged` runs only
//! those with one of these words in their names.

mod bed;
mod continuity;
mod drivers;
mod image;
mod jumbo;
mod machine;
mod pair;
mod policy;
mod resets;
mod stacked;
mod vrfs;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;

use bed::Bed;

macro_rules! cases {
    ($($case:path),* $(,)?) => { [$((stringify!($case), $case as fn(&mut Bed))),*] };
}

fn run_cases(kernel: &str) {
    let cases = cases![
        drivers::igb_carries_calls,
        stacked::an_active_backup_bond_survives_failing_slaves,
        stacked::an_lacp_bond_survives_failing_slaves,
        stacked::a_bridge_carries_calls_and_its_port_is_refused,
        stacked::a_bond_needs_a_vlan_device_for_a_tagged_realm,
        stacked::a_vlan_device_and_its_nic_serve_two_workers,
        drivers::igb_beside_virtio_net_is_in_copy_mode,
        drivers::a_driver_that_refuses_native_xdp_gets_generic,
        drivers::a_tagged_realm_passes_the_vlan_filter_of_igb,
        drivers::large_nic_rings_leave_frames_for_sending,
        jumbo::igb_gets_new_sockets_for_more_queues,
        jumbo::an_upgrade_of_a_deaf_release_on_a_bond_shows_the_deafness,
        jumbo::calls_carry_jumbo_packets,
        continuity::calls_survive_a_crash,
        continuity::upgrades_lose_no_packet_and_no_frame,
        resets::an_mgc_hears_nothing_of_link_resets,
        resets::the_policy_controller_keeps_calls_through_a_restart_and_a_long_reset,
        vrfs::each_realm_follows_the_table_of_its_vrf,
        vrfs::silent_uses_of_a_vrf_are_refused,
    ];
    let words = std::env::var("HOST_CASES").unwrap_or_default();
    let is_wanted = |name: &str| words.split(',').any(|word| name.contains(word));
    // It has a machine of its own.
    let pair = "pair::keepalived_moves_a_call_once";
    for word in words.split(',') {
        let mut names = cases.iter().map(|(name, _)| name).chain([&pair]);
        assert!(names.any(|name| name.contains(word)), "no case has {word:?} in its name");
    }
    let (mut bed, mut failures) = (None, Vec::new());
    for (name, case) in cases.into_iter().filter(|(name, _)| is_wanted(name)) {
        let bed = bed.get_or_insert_with(|| Bed::boot(kernel));
        // An upgrade on AF_XDP needs Linux 6.4.
        if bed.version < [6, 4] && name.contains("upgrade") {
            continue;
        }
        bed.reset();
        let (began, console) = (Instant::now(), bed.machine.console().len());
        match catch_unwind(AssertUnwindSafe(|| case(bed))) {
            Ok(()) => eprintln!("{name}: passed in {:.0?}", began.elapsed()),
            Err(_) => {
                eprintln!(
                    "{name}: FAILED, with this on the console:\n{}",
                    &bed.machine.console()[console..]
                );
                failures.push(name);
            }
        }
    }
    drop(bed);
    if is_wanted(pair) && catch_unwind(|| pair::keepalived_moves_a_call_once(kernel)).is_err() {
        failures.push(pair);
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
#[ignore = "needs root, and downloads QEMU and a kernel from Debian"]
fn linux_6_1() {
    run_cases("6.1");
}

#[test]
#[ignore = "needs root, and downloads QEMU and a kernel from Debian"]
fn real_time_linux_6_1() {
    run_cases("6.1-rt");
}

#[test]
#[ignore = "needs root, and downloads QEMU and a kernel from Debian"]
fn linux_6_12() {
    run_cases("6.12");
}

#[test]
#[ignore = "needs root, and downloads QEMU and a kernel from Debian"]
fn the_newest_linux() {
    run_cases("newest");
}
