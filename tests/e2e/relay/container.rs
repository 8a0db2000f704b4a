//! The relay under the limits of a container: no capability, and the system calls refused that
//! Docker's default seccomp profile refuses and that Tidegate or its libraries might try.

use nix::libc::*;
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use super::*;

const REFUSED: [c_long; 16] = [
    SYS_io_uring_setup,
    SYS_io_uring_enter,
    SYS_io_uring_register,
    SYS_bpf,
    SYS_perf_event_open,
    SYS_mbind,
    SYS_set_mempolicy,
    SYS_get_mempolicy,
    SYS_move_pages,
    SYS_unshare,
    SYS_setns,
    SYS_mount,
    SYS_keyctl,
    SYS_userfaultfd,
    SYS_pidfd_getfd,
    SYS_process_madvise,
];

/// Runs `work` on a thread of its own, whose children inherit the filter.
fn confined<T: Send>(on_refusal: SeccompAction, work: impl FnOnce() -> T + Send) -> T {
    let (rules, machine) = (REFUSED.map(|call| (call, Vec::new())), std::env::consts::ARCH);
    let filter = SeccompFilter::new(
        rules.into(),
        SeccompAction::Allow,
        on_refusal,
        machine.try_into().unwrap(),
    );
    let program = BpfProgram::try_from(filter.unwrap()).unwrap();
    let confined_work = || {
        seccompiler::apply_filter(&program).unwrap();
        work()
    };
    std::thread::scope(|scope| scope.spawn(confined_work).join().unwrap())
}

fn without_capabilities(options: &str) -> Command {
    let (relay, mut command) = (command(options), Command::new("setpriv"));
    if nix::unistd::geteuid().is_root() {
        command.arg("--bounding-set=-all");
    }
    command.arg("--inh-caps=-all").arg(relay.get_program()).args(relay.get_args());
    command
}

fn options(first: u16, more: &str) -> String {
    format!("{} --interface={} {more}", on_loopback(first), own_address())
}

#[test]
fn it_steps_down_to_plain_sockets_where_io_uring_is_refused() {
    let refuse = || SeccompAction::Errno(EPERM as u32);
    let relay = confined(refuse(), || Relay::spawn(without_capabilities(&options(27_000, ""))));
    let summary = "back end: sockets, because io_uring is not available: Operation not permitted";
    assert_eq!(relay.log().matches(summary).count(), 1);
    let status = fs::read_to_string(format!("/proc/{}/status", relay.id())).unwrap();
    assert!(status.contains("CapEff:\t0000000000000000") && status.contains("Seccomp:\t2"));
    Call::plain(&mut relay.proxy(), "one").check_media();
    assert!(relay.ask("call one").unwrap().contains("forwarded"));

    let mut insisting = without_capabilities(&options(27_100, "--backend=io-uring --check"));
    let error = confined(refuse(), || outcome(&mut insisting)).unwrap_err();
    assert!(error.contains("io_uring is not available") && error.contains("sockets"), "{error}");
}

#[test]
fn told_to_use_sockets_it_never_tries_io_uring_and_can_be_upgraded_from_it() {
    let state = tempfile::tempdir().unwrap();
    let options = options(27_200, &format!("--state-dir={}", state.path().display()));
    let mut old = Relay::start(&options);
    assert!(old.log().contains("back end: io-uring"));
    let call = Call::plain(&mut old.proxy(), "one");
    call.check_media();

    let successor = without_capabilities(&format!("{options} --backend=sockets --take-over"));
    let new = confined(SeccompAction::KillProcess, || Relay::spawn(successor));
    assert!(old.wait().success() && new.log().contains("back end: sockets, as configured"));
    call.check_media();
    Call::plain(&mut new.proxy(), "two").check_media();
}
