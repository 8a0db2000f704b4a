//! Shows that a front end needs nothing but its own code and a line in the list. A third one, a
//! Diameter application that books lines for conference rooms, runs beside ng and Rs against a
//! stand-in for a gateway.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use tidegate_h248::ast::{
    self, Action, Body, Command, ContextId, Descriptor, Reply, Transaction, Verb,
};
use tidegate_h248::{Form, parse, write_header};

use super::*;
use crate::diameter::codec::{Avp, Avps, Failure, HEADER, Message, REQUEST};
use crate::diameter::dictionary::*;
use crate::spec::tests::{BOOKING, Booking, spec};
use crate::{Controller, DiameterPeer, Text, ng, rs};

const APPLICATION: u32 = 4242;

static BOOKINGS: Registration = Registration {
    owner: &BOOKING,
    diameter_applications: &[Application { id: APPLICATION, vendor: ITU, name: "Bookings" }],
    start: |_| Box::<Bookings>::default(),
};

/// An AAR books the room in its Class for a minute. An STR ends the booking, and is told the room.
#[derive(Default)]
struct Bookings {
    waiting: SessionQueue<Received>,
    running: BTreeMap<SessionId, Received>,
}

impl Bookings {
    fn start(
        now: Instant,
        name: &str,
        request: &Message,
        pdfe: &mut Pdfe,
    ) -> Result<SessionId, Failure> {
        if request.command == SESSION_TERMINATION {
            let known = pdfe.sessions().find(&BOOKING.key(name)).next();
            let (id, _) = known.ok_or(UNKNOWN_SESSION_ID.because("there is no such booking"))?;
            pdfe.release(now, id, pdfe.gateway_timeout());
            return Ok(id);
        }
        let mut spec = spec(name, request.avps.need(CLASS, Avp::number)?);
        spec.expires = Some(pdfe.wall_clock(now) + 60_000);
        pdfe.open(now, spec).map_err(|refusal| RESOURCES_EXCEEDED.because(refusal.to_string()))
    }
}

impl FrontEnd for Bookings {
    fn handle_diameter_request(&mut self, _: Instant, request: Received, _: &mut Core) {
        let name = request.message.avps.need(SESSION_ID, Avp::text).ok().unwrap();
        assert!(self.waiting.push(&name, request).is_none());
    }

    fn start_waiting(&mut self, now: Instant, core: &mut Core) -> bool {
        let is_free = |name: &Text| !core.pdfe.is_busy(&BOOKING.key(name));
        let Some(name) = self.waiting.names().into_iter().find(is_free) else { return false };
        let request = self.waiting.pop(&name).unwrap();
        match Self::start(now, &name, &request.message, &mut core.pdfe) {
            Ok(id) => _ = self.running.insert(id, request),
            Err(failure) => core.peers.answer(request.connection, &request.message, Err(failure)),
        }
        true
    }

    fn handle_notice(&mut self, _: Instant, notice: &Notice, core: &mut Core) {
        let Notice::Done(id, outcome) = notice else { return };
        let Some(request) = self.running.remove(id) else { return };
        assert_eq!(*outcome, Ok(()));
        let session = core.pdfe.sessions().get(*id).unwrap();
        let room = session.record.spec.owner.get::<Booking>().unwrap().room;
        core.peers.answer(request.connection, &request.message, Ok(vec![CLASS.number(room)]));
        if request.message.command == SESSION_TERMINATION {
            core.pdfe.forget(*id);
        }
    }

    fn replay_releases(&mut self, _: Instant, _: &mut Core) -> bool {
        false
    }
}

/// Has one realm, accepts every command, and shows in an audit what it has been told.
#[derive(Default)]
struct StubGateway {
    /// Each context's terminations, as the replies to an audit.
    contexts: BTreeMap<u32, Vec<Command>>,
}

impl StubGateway {
    fn execute(&mut self, action: Action) -> Vec<Action> {
        let verb = action.commands[0].verb;
        match action.context {
            ContextId::All => {
                let audited = self.contexts.iter();
                audited.map(|(id, all)| Action::new(ContextId::Id(*id), all.clone())).collect()
            }
            ContextId::Choose => {
                let id = self.contexts.keys().last().map_or(1, |last| last + 1);
                let name =
                    |side: usize| ast::Name::from_display(format_args!("ip/{id}/lan/{side}"));
                let media = action.commands.into_iter().map(|mut add| add.descriptors.remove(0));
                let audited = media
                    .enumerate()
                    .map(|(side, media)| Command::new(Verb::AuditValue, name(side), vec![media]));
                self.contexts.insert(id, audited.collect());
                let added = [0, 1].map(|side| Command::new(Verb::Add, name(side), Vec::new()));
                vec![Action::new(ContextId::Id(id), added.into())]
            }
            context => {
                if let (ContextId::Id(id), Verb::Subtract) = (context, verb) {
                    self.contexts.remove(&id);
                }
                let properties = vec![ast::Parameter::new("ipra/ar", ast::Value::quoted("lan"))];
                let state = Some(ast::TerminationState { properties, ..Default::default() });
                let realms = Descriptor::Media(ast::Media { state, streams: Vec::new() });
                let done = |command| Command { descriptors: vec![realms.clone()], ..command };
                vec![Action::new(context, action.commands.into_iter().map(done).collect())]
            }
        }
    }

    fn answer(&mut self, text: &[u8]) -> Vec<u8> {
        let ast::Message { header, body: Body::Transactions(mut all) } = parse(text).unwrap()
        else {
            panic!("the controller has sent an error");
        };
        let Transaction::Request(mut request) = all.remove(0) else { panic!("it is no request") };
        let actions = self.execute(request.actions.remove(0));
        let result = match actions.is_empty() {
            true => {
                Err(ast::ErrorDescriptor::new(tidegate_h248::ErrorCode::WILDCARD_UNMATCHED, ""))
            }
            false => Ok(actions),
        };
        let mut reply = Vec::new();
        write_header(&header, Form::Compact, &mut reply);
        Transaction::Reply(Reply::new(request.id, result)).write(Form::Compact, &mut reply);
        reply
    }
}

static ALL_THREE: &[&Registration] = &[&ng::FRONT_END, &rs::FRONT_END, &BOOKINGS];

/// A controller with its gateway, and a Diameter peer on connection 1.
struct Bench {
    controller: Controller,
    gateway: StubGateway,
    now: Instant,
    usage: Vec<crate::SessionReport>,
}

impl Bench {
    /// The gateway is audited before this returns. Each start has its own `secret`.
    fn start(front_ends: &[&'static Registration], gateway: StubGateway, secret: u8) -> Self {
        let (now, address) = (Instant::now(), SocketAddr::from(([192, 0, 2, 1], 2944)));
        let mut config = Config::new(address, vec![address]);
        config.diameter.peers = vec![DiameterPeer { host: "client".into(), addresses: Vec::new() }];
        config.policy.services[0].max_bandwidth = Some(4000);
        let mut controller = Controller::with_front_ends(
            front_ends,
            config,
            now,
            SystemTime::UNIX_EPOCH,
            [secret; 32],
        );
        controller.handle_connect(now, 1, vec!["client".into()], address.ip());
        let mut bench = Self { controller, gateway, now, usage: Vec::new() };
        bench.settle();
        bench
    }

    /// Runs until nothing more is sent, and gives the last Diameter message.
    fn settle(&mut self) -> Option<Vec<u8>> {
        let mut last = None;
        loop {
            self.controller.advance(self.now);
            match self.controller.poll_output() {
                Some(Output::H248(gateway, text)) => {
                    self.controller.handle_h248(self.now, gateway, &self.gateway.answer(&text));
                }
                Some(Output::Diameter(_, bytes)) => last = Some(bytes),
                Some(Output::Usage(report)) => self.usage.push(*report),
                Some(_) => {}
                None => return last,
            }
        }
    }

    /// Sends a request of the third application, and gives its answer's result and Class.
    fn ask(&mut self, command: u32, avps: Vec<Avp>) -> (u32, Option<u32>) {
        let request = Message {
            flags: REQUEST,
            command,
            application: APPLICATION,
            avps: Avps(avps),
            ..Message::default()
        };
        self.controller.handle_diameter(self.now, 1, &request.encode());
        let mut avps = Avps::default();
        assert!(avps.read(&self.settle().unwrap()[HEADER..]).is_ok());
        let number = |code| avps.get(code, Avp::number).ok().unwrap();
        (number(RESULT_CODE).unwrap(), number(CLASS))
    }

    /// Gives the result of a capabilities exchange that offers only the third application.
    fn connect(&mut self) -> u32 {
        let avps = vec![ORIGIN_HOST.bytes("client"), AUTH_APPLICATION_ID.number(APPLICATION)];
        self.ask(CAPABILITIES_EXCHANGE, avps).0
    }

    /// A controller with all three front ends, on which room 12 has been booked.
    fn with_booking() -> Self {
        let mut bench = Self::start(ALL_THREE, StubGateway::default(), 1);
        assert_eq!(bench.connect(), SUCCESS.number);
        let booked = bench.ask(AA, vec![SESSION_ID.bytes("monday"), CLASS.number(12)]);
        assert_eq!(booked, (SUCCESS.number, Some(12)));
        bench
    }
}

#[test]
fn a_third_front_end_opens_a_session_that_is_treated_by_its_own_properties() {
    let mut bench = Bench::with_booking();
    let [report] = &bench.controller.sessions_named("monday")[..] else { panic!() };
    assert_eq!((report.protocol, report.context), ("booking", Some(1)));
    // Its rate is a hint, so it is cut to the service's limit, where that of Rs would be refused.
    assert_eq!(report.media[0].committed, [Some(4000); 2]);

    for _ in 0..60 {
        assert!(bench.usage.is_empty());
        bench.now += Duration::from_secs(1);
        bench.settle();
    }
    assert_eq!(bench.usage[0].cause.as_deref(), Some("it has lasted as long as a call may"));
    assert!(bench.gateway.contexts.is_empty());
}

#[test]
fn its_own_state_comes_back_from_the_gateway_after_a_restart() {
    let mut bench = Bench::start(ALL_THREE, Bench::with_booking().gateway, 2);
    assert_eq!(bench.connect(), SUCCESS.number);
    let released = bench.ask(SESSION_TERMINATION, vec![SESSION_ID.bytes("monday")]);
    assert_eq!(released, (SUCCESS.number, Some(12)));
    assert!(
        bench.gateway.contexts.is_empty() && bench.controller.sessions_named("monday").is_empty()
    );
}

#[test]
fn a_controller_without_it_refuses_its_peer_and_leaves_its_sessions_alone() {
    let mut bench = Bench::start(&ALL_THREE[..2], Bench::with_booking().gateway, 2);
    assert_eq!(bench.controller.gateways()[0].state, "up");
    assert_eq!(bench.connect(), NO_COMMON_APPLICATION.number);
    assert_eq!((bench.controller.sessions(0).count(), bench.gateway.contexts.len()), (0, 1));
}
