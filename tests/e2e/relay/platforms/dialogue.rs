//! A SIP dialogue through the proxy, in which the test plays both parties.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::media::{Media, check_both_ways};
use super::network::Host;
use super::sip::{Agent, Content, Message};

pub(super) const CALLER: usize = 0;
pub(super) const CALLEE: usize = 1;

/// For Call-IDs, tags and branches.
fn unique() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    NEXT.fetch_add(1, Relaxed)
}

pub(super) struct Party<'a> {
    agent: Agent,
    pub(super) media: Media<'a>,
    /// Its address of record.
    pub(super) uri: String,
    tag: u32,
    /// The CSeq numbers of its last request, and of its last INVITE.
    sequence: u32,
    last_invite: u32,
    /// The Request-URI and the Route headers of its requests.
    remote_target: String,
    routes: Vec<String>,
}

impl<'a> Party<'a> {
    /// With SIP on `port`, or on any port if that is 0.
    pub(super) fn new(host: &'a Host, port: u16) -> Self {
        let tag = unique();
        Self {
            agent: Agent::new(host, port),
            media: Media::new(host),
            uri: format!("sip:user{tag}@{}", host.server),
            tag,
            sequence: 0,
            last_invite: 0,
            remote_target: format!("sip:{}", host.server),
            routes: Vec::new(),
        }
    }

    fn contact(&self) -> String {
        format!("Contact: <sip:user{}@{}>", self.tag, self.agent.address())
    }

    fn send(&mut self, method: &str, call_id: &str, to: &str, content: Content) -> Message {
        self.sequence += u32::from(method != "ACK");
        if method == "INVITE" {
            self.last_invite = self.sequence;
        }
        let number = if method == "ACK" { self.last_invite } else { self.sequence };
        let mut head = vec![
            format!("{method} {} SIP/2.0", self.remote_target),
            // It does not ask for rport, so the proxy has to notice a NAT by itself.
            format!("Via: SIP/2.0/UDP {};branch=z9hG4bK{}", self.agent.address(), unique()),
            "Max-Forwards: 70".into(),
            format!("From: <{}>;tag={}", self.uri, self.tag),
            format!("To: {to}"),
            format!("Call-ID: {call_id}"),
            format!("CSeq: {number} {method}"),
            self.contact(),
        ];
        head.extend(self.routes.iter().map(|route| format!("Route: {route}")));
        let request = Message::new(head, content);
        self.agent.send(&request);
        request
    }

    fn send_register(&mut self) -> Message {
        let (call_id, to) = (format!("registration-{}", self.tag), format!("<{}>", self.uri));
        self.send("REGISTER", &call_id, &to, Content::none().with("Expires: 600"))
    }

    fn send_response(&self, request: &Message, status: u16, content: Content) {
        let to = request.header("To");
        let tag = if to.contains(";tag=") { String::new() } else { format!(";tag={}", self.tag) };
        let mut head = vec![format!("SIP/2.0 {status} Scripted"), format!("To: {to}{tag}")];
        head.extend(request.copy(&["Via", "Record-Route", "From", "Call-ID", "CSeq"]));
        head.push(self.contact());
        self.agent.send(&Message::new(head, content));
    }

    pub(super) fn register(&mut self) {
        let register = self.send_register();
        self.agent.receive(&register, Some(200));
    }

    /// Calls a phone that the test does not play. Gives its answer.
    pub(super) fn call(&mut self, uri: &str, offer: String) -> String {
        let call_id = format!("call-{}", unique());
        (self.remote_target, self.routes) = (uri.into(), Vec::new());
        let invite = self.send("INVITE", &call_id, &format!("<{uri}>"), Content::sdp(offer));
        let response = self.agent.receive(&invite, Some(200));
        self.remote_target = response.contact();
        self.routes = response.headers("Record-Route").map(Into::into).collect();
        self.routes.reverse();
        self.send("ACK", &call_id, response.header("To"), Content::none());
        response.body
    }

    /// Takes a call from such a phone.
    pub(super) fn take_call(&self, answer: impl FnOnce(&str) -> String) {
        let invite = self.agent.receive_invite();
        self.send_response(&invite, 200, Content::sdp(answer(&invite.body)));
    }

    /// Registers with a `registrar` beyond the proxy, and gives the Contact that it gets.
    pub(super) fn register_with(&mut self, registrar: &Self) -> String {
        let sent = self.send_register();
        let received = registrar.agent.receive(&sent, None);
        registrar.send_response(&received, 200, Content::none());
        self.agent.receive(&sent, Some(200));
        received.contact()
    }
}

pub(super) struct Transaction {
    sender: usize,
    sent: Message,
    /// The request as the proxy has passed it on.
    pub(super) received: Message,
}

pub(super) struct Dialogue<'a> {
    pub(super) id: String,
    pub(super) parties: [Party<'a>; 2],
    /// Whether the caller has learnt the callee's tag and the route.
    is_established: bool,
}

impl<'a> Dialogue<'a> {
    /// The first INVITE will have the Request-URI `uri`.
    pub(super) fn new(mut parties: [Party<'a>; 2], uri: String) -> Self {
        parties[CALLER].remote_target = uri;
        Self { id: format!("call-{}", unique()), parties, is_established: false }
    }

    /// Between new parties on these hosts. The callee registers with the proxy.
    pub(super) fn registered(hosts: [&'a Host; 2]) -> Self {
        let [caller, mut callee] = hosts.map(|host| Party::new(host, 0));
        callee.register();
        let uri = callee.uri.clone();
        Self::new([caller, callee], uri)
    }

    pub(super) fn media(&mut self, side: usize) -> &mut Media<'a> {
        &mut self.parties[side].media
    }

    /// A party's present SDP.
    pub(super) fn sdp(&self, side: usize) -> Content {
        Content::sdp(self.parties[side].media.sdp())
    }

    fn to_header(&self, sender: usize) -> String {
        let Party { uri, tag, .. } = &self.parties[1 - sender];
        if self.is_established { format!("<{uri}>;tag={tag}") } else { format!("<{uri}>") }
    }

    /// Sends a request, and waits until the other party has it.
    pub(super) fn request(&mut self, sender: usize, method: &str, content: Content) -> Transaction {
        let to = self.to_header(sender);
        let sent = self.parties[sender].send(method, &self.id, &to, content);
        let receiver = &mut self.parties[1 - sender];
        let received = receiver.agent.receive(&sent, None);
        if !self.is_established {
            receiver.remote_target = received.contact();
            receiver.routes = received.headers("Record-Route").map(Into::into).collect();
        }
        Transaction { sender, sent, received }
    }

    /// Sends an INVITE that the proxy itself must refuse with this status.
    pub(super) fn invite_in_vain(&mut self, sender: usize, content: Content, status: u16) {
        let (to, party) = (self.to_header(sender), &mut self.parties[sender]);
        let sent = party.send("INVITE", &self.id, &to, content);
        party.agent.send(&sent.acknowledge_failure(&party.agent.receive(&sent, Some(status))));
    }

    /// Sends a response, and gives it as it arrives. A final one to an INVITE is acknowledged.
    pub(super) fn respond(&mut self, to: &Transaction, status: u16, content: Content) -> Message {
        let Transaction { sender, sent, received } = to;
        self.parties[1 - sender].send_response(received, status, content);
        let party = &mut self.parties[*sender];
        let response = party.agent.receive(sent, Some(status));
        if !self.is_established && status < 300 {
            party.remote_target = response.contact();
            party.routes = response.headers("Record-Route").map(Into::into).collect();
            party.routes.reverse();
            self.is_established = true;
        }
        match (sent.sequence().1, status) {
            ("INVITE", 200..300) => drop(self.request(*sender, "ACK", Content::none())),
            ("INVITE", 300..) => party.agent.send(&sent.acknowledge_failure(&response)),
            _ => {}
        }
        response
    }

    /// Answers a request's offer with `answer`. Both parties then follow the SDP that they got.
    pub(super) fn answer(&mut self, to: &Transaction, status: u16, answer: Content) -> Message {
        let response = self.respond(to, status, answer);
        self.media(1 - to.sender).accept(&to.received.body);
        self.media(to.sender).accept(&response.body);
        response
    }

    /// An INVITE or re-INVITE that succeeds, with each party's present SDP.
    pub(super) fn invite(&mut self, sender: usize) {
        let invite = self.request(sender, "INVITE", self.sdp(sender));
        self.answer(&invite, 200, self.sdp(1 - sender));
    }

    /// A re-INVITE that offers a new port, and fails with this status. The old port stays in use.
    pub(super) fn fail_to_move(&mut self, sender: usize, status: u16) {
        let offer = Content::sdp(self.parties[sender].media.on_another_port().sdp());
        let invite = self.request(sender, "INVITE", offer);
        let challenge = "Digest realm=\"example.net\", nonce=\"1\"";
        let content = match status {
            401 => Content::none().with(&format!("WWW-Authenticate: {challenge}")),
            407 => Content::none().with(&format!("Proxy-Authenticate: {challenge}")),
            _ => Content::none(),
        };
        self.respond(&invite, status, content);
    }

    /// A first INVITE with early media, whose PRACK moves the caller to a new port (RFC 3262
    /// section 5). Media is checked after each step.
    pub(super) fn invite_and_move_in_prack(&mut self) {
        let invite = self.request(CALLER, "INVITE", self.sdp(CALLER).with("Supported: 100rel"));
        self.answer(&invite, 183, self.sdp(CALLEE).with("Require: 100rel").with("RSeq: 1"));
        self.check_media();

        self.media(CALLER).move_port();
        let acknowledged = format!("RAck: 1 {}", invite.sent.header("CSeq"));
        let prack = self.request(CALLER, "PRACK", self.sdp(CALLER).with(&acknowledged));
        self.answer(&prack, 200, self.sdp(CALLEE));
        self.check_media();

        self.respond(&invite, 200, Content::none());
        self.check_media();
    }

    pub(super) fn hang_up(&mut self, sender: usize) {
        let bye = self.request(sender, "BYE", Content::none());
        self.respond(&bye, 200, Content::none());
    }

    pub(super) fn check_media(&self) {
        check_both_ways(self.parties.each_ref().map(|party| &party.media));
    }
}
