//! The pull mode, on the simulated clock.

use tidegate_controller::Mode;
use tidegate_gateway::RsvpMode;
use tidegate_lab::Sender;
use tidegate_lab::scf::*;
use tidegate_rsvp::{Datagram, Flow, Flowspec, Hop, Kind, Message, Style};

use super::*;

struct Pulled {
    domain: Domain,
    locals: [SocketAddr; 2],
    token: Vec<u8>,
}

impl Pulled {
    fn new(mode: Mode, way: RsvpMode) -> Self {
        let mut config = metered(1, [1 << 30, 15_000]);
        (config.policy.services[0].mode, config.policy.token_lifetime) = (mode, 5 * SECOND);
        let mut domain = Domain::new(config, 1);
        domain.rsvp_way = way;
        domain.start_gateway(0);
        domain.settle();
        let mut pulled = Self { domain, locals: pair(0), token: Vec::new() };
        (pulled.locals, pulled.token) = pulled.authorise("s", ENABLED);
        pulled
    }

    fn authorise(&mut self, session: &str, status: u32) -> ([SocketAddr; 2], Vec<u8>) {
        let ends = bindings(&pair((session != "s").into()));
        let answer = self.domain.diameter(&aar(session, &[component(1, status, 80_000), ends]));
        (outputs(&answer).try_into().unwrap(), find(&answer, &[506]).unwrap().into())
    }

    fn send(&mut self, kind: Kind, rate: u32, token: &[u8]) -> Vec<Message> {
        let sender = Sender { address: phone(0, 0), session: self.locals[0], rate, depth: 2000 };
        self.domain.rsvp(&sender.with_token(kind, 30_000, token).unwrap())
    }

    /// The kinds of what comes back, which gates are open, and what the link has reserved up and down.
    fn after(&mut self, messages: Vec<Message>) -> (Vec<Kind>, [bool; 2], [u64; 2]) {
        let [down, up] = reserved(&self.domain, "last-mile")[..] else { panic!() };
        (
            messages.iter().map(|message| message.kind).collect(),
            heard(&mut self.domain, pair(0), self.locals),
            [up, down],
        )
    }

    fn path(&mut self, rate: u32, token: &[u8]) -> (Vec<Kind>, [bool; 2], [u64; 2]) {
        let messages = self.send(Kind::Path, rate, token);
        self.after(messages)
    }
}

fn resv(path: &Message, from: SocketAddr, kind: Kind) -> Datagram {
    let sender = path.sender.as_ref().unwrap();
    let flowspec =
        Flowspec { bucket: sender.tspec.unwrap(), service: tidegate_rsvp::Service::ControlledLoad };
    let message = Message {
        hop: Some(Hop { address: from.ip(), ..path.hop.unwrap() }),
        refresh: (kind == Kind::Resv).then_some(30_000),
        style: Some(Style::FixedFilter),
        flows: vec![Flow { flowspec: Some(flowspec), senders: vec![sender.template] }],
        ..Message::new(kind, 64, path.session)
    };
    Datagram {
        from: from.ip(),
        to: path.hop.unwrap().address,
        ttl: 64,
        payload: message.encode().unwrap(),
    }
}

#[test]
fn an_endpoint_reserves_changes_and_releases_both_directions() {
    let mut pulled = Pulled::new(Mode::Pull, RsvpMode::Termination);
    assert_eq!(pulled.after(vec![]), (vec![], [false; 2], [0; 2]));
    let messages = pulled.send(Kind::Path, 6000, &[]);
    let downlink = messages.iter().find(|message| message.kind == Kind::Path).unwrap().clone();
    assert_eq!(pulled.after(messages), (vec![Kind::Path, Kind::Resv], [true, false], [6000, 0]));
    let messages = pulled.domain.rsvp(&resv(&downlink, phone(0, 0), Kind::Resv));
    assert_eq!(pulled.after(messages), (vec![], [true; 2], [6000, 10_000]));

    // A refused change leaves what stands, and so does a restart.
    assert_eq!(pulled.path(9000, &[]), (vec![Kind::Resv], [true; 2], [9000, 10_000]));
    pulled.domain.start_controller();
    pulled.domain.settle();
    assert_eq!(pulled.path(10_001, &[]), (vec![], [true; 2], [9000, 10_000]));
    for (status, open) in [(DISABLED, false), (ENABLED, true)] {
        pulled.authorise("s", status);
        assert_eq!(pulled.after(vec![]), (vec![], [open; 2], [9000, 10_000]));
    }
    let messages = pulled.domain.rsvp(&resv(&downlink, phone(0, 0), Kind::ResvTear));
    assert_eq!(pulled.after(messages), (vec![], [true, false], [9000, 0]));
    pulled.domain.wait(200 * SECOND);
    assert_eq!((pulled.after(vec![]).1, reserved(&pulled.domain, "g0")), ([false; 2], vec![0; 2]));
}

#[test]
fn forged_foreign_expired_and_oversize_requests_are_refused() {
    let mut pulled = Pulled::new(Mode::PullWithToken, RsvpMode::Termination);
    let (stale, (other_locals, foreign)) =
        (pulled.token.clone(), pulled.authorise("other", ENABLED));
    let other = Sender { address: phone(0, 1), session: other_locals[0], rate: 8000, depth: 2000 };
    pulled.domain.rsvp(&other.with_token(Kind::Path, 30_000, &foreign).unwrap());
    pulled.domain.wait(7 * SECOND);
    let token = pulled.authorise("s", ENABLED).1;
    let forged = |at: usize| {
        Vec::from_iter(token.iter().enumerate().map(|(own, byte)| byte ^ u8::from(own == at)))
    };
    let [digest, time] = [token.len() - 1, token.len() - 30].map(forged);
    for (rate, token) in [
        (1000, &vec![]),
        (1000, &digest),
        (1000, &time),
        (1000, &foreign),
        (1000, &stale),
        (10_001, &token),
        (7001, &token),
    ] {
        assert_eq!(pulled.path(rate, token), (vec![Kind::PathErr], [false; 2], [8000, 0]));
        pulled.send(Kind::PathTear, rate, &[]);
    }
    assert_eq!(
        pulled.path(7000, &token),
        (vec![Kind::Path, Kind::Resv], [true, false], [15_000, 0])
    );
    assert_eq!(pulled.path(1, &digest), (vec![], [true, false], [15_000, 0]));
}

#[test]
fn a_proxy_passes_the_path_on_and_the_far_end_reserves() {
    let mut pulled = Pulled::new(Mode::PullWithToken, RsvpMode::Proxy);
    let messages = pulled.send(Kind::Path, 6000, &pulled.token.clone());
    assert_eq!((messages.len(), messages[0].session.destination), (1, phone(1, 0)));
    let messages = pulled.domain.rsvp(&resv(&messages[0], phone(1, 0), Kind::Resv));
    assert_eq!(pulled.after(messages), (vec![Kind::Resv], [true, false], [6000, 0]));
}
