//! Drives the server with the real client over loopback, with the test in the event loop's place.

use std::net::TcpStream;
use std::os::fd::AsFd;

use tidegate_process::signals::Signals;

use super::*;
use crate::api::{ControllerRequest, Counter, Counters, Request, Role, Status};
use crate::client;

const TOKEN: &str = "0123456789abcdef";

struct Server {
    listeners: AdminListeners,
    signals: Signals,
}

impl Server {
    fn new(kind: ProcessKind) -> Self {
        let any_port = "127.0.0.1:0".parse().unwrap();
        let mut listeners =
            AdminListeners::open(Identity::H248(any_port), Some(any_port), None).unwrap();
        let signals = Signals::new().unwrap();
        listeners.serve(kind, signals.waker(), Some(TOKEN.into())).unwrap();
        Self { listeners, signals }
    }

    fn connect(&self) -> socket2::Socket {
        let address = self.listeners.port.as_ref().unwrap().listener.local_addr().unwrap();
        TcpStream::connect(address).unwrap().into()
    }

    /// For a request that must not reach the event loop. Gives the client's error.
    fn refuse(&self, request: &Request, token: Option<&str>) -> String {
        let error = client::send(self.connect(), request, token).err().unwrap();
        assert!(self.listeners.poll().is_none());
        error.to_string()
    }

    fn answer(
        &self,
        request: &Request,
        reply: impl FnOnce(AdminCommand) -> Reply,
    ) -> Result<client::Response> {
        let socket = self.connect();
        std::thread::scope(|scope| {
            let client = scope.spawn(|| client::send(socket, request, Some(TOKEN)));
            poll(&mut [PollFd::new(self.signals.as_fd(), PollFlags::POLLIN)], 30_000u16).unwrap();
            self.signals.take();
            let PendingCommand { command, responder } = self.listeners.poll().unwrap();
            responder.send(reply(command));
            client.join().unwrap()
        })
    }
}

#[test]
fn a_change_needs_the_token_that_is_in_force() {
    let server = Server::new(ProcessKind::Gateway);
    for token in [None, Some("0123456789abcdeF")] {
        assert!(server.refuse(&Request::Drain, token).contains("needs admin.token"));
    }
    let done = server.answer(&Request::Drain, |_| Reply::Done("draining".into()));
    assert_eq!(done.unwrap().text().unwrap(), "draining\n");
    server.listeners.set_token(None);
    assert!(server.refuse(&Request::Drain, Some(TOKEN)).contains("needs admin.token"));
}

#[test]
fn a_request_for_another_kind_of_process_does_not_reach_the_loop() {
    let request = Request::Controller(ControllerRequest::Links);
    let error = Server::new(ProcessKind::Gateway).refuse(&request, None);
    assert_eq!(error, "a gateway does not answer this request");
}

#[test]
fn a_body_reaches_the_loop_and_its_refusal_reaches_the_client() {
    let put = ControllerRequest::PutSubscriber { name: "a/b".into(), profile: b"{}".into() };
    let server = Server::new(ProcessKind::Controller);
    let outcome = server.answer(&Request::Controller(put.clone()), |command| {
        assert!(matches!(command, AdminCommand::Query(Query::Controller(got)) if got == put));
        Reply::refused("not today")
    });
    assert_eq!(outcome.err().unwrap().to_string(), "not today");
}

#[test]
fn one_status_gives_the_json_the_health_and_the_metrics() {
    let mut counters = Counters::default();
    counters.set(Counter::StandbyContexts, 3);
    let status = Status::of_this_process(Role::Standby, vec!["no Redis".into()], counters);
    let server = Server::new(ProcessKind::Gateway);
    let ask = |request| server.answer(&request, |_| status.clone().into());
    assert_eq!(ask(Request::Status).unwrap().json().unwrap().decode::<Status>().unwrap(), status);
    assert_eq!(ask(Request::Health).err().unwrap().to_string(), "no Redis");
    let metrics = ask(Request::Metrics).unwrap().text().unwrap();
    assert!(metrics.contains("\ntidegate_standby_contexts 3\n"), "{metrics}");
}
