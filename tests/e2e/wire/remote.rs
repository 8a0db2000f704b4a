//! `tidegate-perf remote`, with a namespace for each of the two hosts.

use std::process::{Command, Stdio};

use tidegate_lab::{Border, Namespace, Owned, Process};

use crate::support::binary;
use crate::support::rig::AF_XDP;

#[test]
#[ignore = "needs root"]
fn the_benchmark_drives_a_gateway_on_another_host() {
    let [gateway, tester] = [(); 2].map(|()| Namespace::new().unwrap());
    for (side, [near, far]) in Border::INTERFACES.into_iter().enumerate() {
        gateway
            .veth((near, Border::mac(side, 1)), &tester, (far, Border::mac(side, 2)), 1)
            .unwrap();
        gateway.add_address(near, Border::address(side, false, 1), 24).unwrap();
        gateway.add_address(near, Border::address(side, true, 1), 64).unwrap();
        tester.add_address(far, Border::address(side, false, 2), 24).unwrap();
    }
    let arguments = "--json remote --listen 198.51.100.2:2945 --access a0,192.0.2.2 --core b0,198.51.100.2 \
        --gateway-mac 02:00:00:00:0a:01 --calls 50 --trial-ms 50 --brief";
    let mut command = Command::new(binary().with_file_name("tidegate-perf"));
    command.args(arguments.split_whitespace()).stdout(Stdio::piped());
    let mut benchmark = Owned(tester.run(|| command.spawn()).unwrap());
    let config =
        AF_XDP.config("[h248]\nlisten = \"198.51.100.1\"\ncontrollers = [\"198.51.100.2:2945\"]\n");
    let mut process = gateway.run(|| Process::start(binary(), &config)).unwrap();
    let report = std::io::read_to_string(benchmark.0.stdout.take().unwrap()).unwrap();
    assert!(benchmark.0.wait().unwrap().success() && report.contains("\"peak\":"), "{report}");
    let counters = process.counters().unwrap();
    assert!(counters["forwarded"] > 1000 && counters["contexts"] == 0, "{counters:?}");
}
