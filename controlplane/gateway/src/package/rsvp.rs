//! The RSVP package: RSVP objects to and from H.248 parameters. The module `reservation` acts on them.

use tidegate_h248::ast::{SignalType, Value};
use tidegate_rsvp::{self as wire, Effect, Flowspec, Message, Object, PolicyData, Session, Style};

use super::arguments::write_octets;
use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "rsvp",
    version: 1,
    title: "RSVP",
    source: "H.248.65",
    extends: Some(&plm::PACKAGE),
    events: &[
        &PATH_RECEIVED,
        &RESV_RECEIVED,
        &PATH_ERROR,
        &RESV_ERROR,
        &RESV_CONFIRM,
        &TEARDOWN,
        &STATE_EXPIRATION,
    ],
    signals: &[&SEND_PATH, &SEND_RESV, &RELEASE],
    unavailable_because,
    ..Package::EMPTY
};

const STYLES: [(&str, Style); 3] =
    [("FF", Style::FixedFilter), ("SE", Style::SharedExplicit), ("WF", Style::WildcardFilter)];
/// With this much in one parameter, a message is still one that a peer takes.
const OCTETS: Kind = Kind::Octets(4096);
const SESSION: Argument = Argument::required("session", OCTETS);
const POLICY: Argument = Argument::optional("policy", OCTETS);
/// Under 10 ms, a few sessions would keep the control thread busy.
const TIME: Argument = Argument::optional("time", Kind::Integer(10, u32::MAX));
/// Senders in one signal.
const MAX_SENDERS: usize = 8;

pub(super) fn unavailable_because(config: &Config) -> Option<&'static str> {
    (!config.speaks_rsvp()).then_some("RSVP is off")
}

static PATH_RECEIVED: Event = Event {
    name: "rsvp/pathr",
    summary: "A first or changed Path: `session`, `stspec`, `adspec`, `policy`",
    detect: |occurrence, config| {
        report(occurrence, config, &[wire::Kind::Path], &["stspec", "adspec", "policy"])
    },
    ..Event::PLAIN
};

static RESV_RECEIVED: Event = Event {
    name: "rsvp/resvr",
    summary: "A first or changed Resv: `session`, `style`, `flowspec`, `filterspec`, `policy`",
    detect: |occurrence, config| {
        report(
            occurrence,
            config,
            &[wire::Kind::Resv],
            &["style", "flowspec", "filterspec", "policy"],
        )
    },
    ..Event::PLAIN
};

static PATH_ERROR: Event = Event {
    name: "rsvp/patherr",
    summary: "A PathErr: `session`, `errspec`, `policy`",
    detect: |occurrence, config| {
        report(occurrence, config, &[wire::Kind::PathErr], &["errspec", "policy"])
    },
    ..Event::PLAIN
};

static RESV_ERROR: Event = Event {
    name: "rsvp/resverr",
    summary: "A ResvErr: `session`, `errspec`, `flowspec`, `filterspec`, `policy`",
    detect: |occurrence, config| {
        report(
            occurrence,
            config,
            &[wire::Kind::ResvErr],
            &["errspec", "flowspec", "filterspec", "policy"],
        )
    },
    ..Event::PLAIN
};

static RESV_CONFIRM: Event = Event {
    name: "rsvp/resvconf",
    summary: "A ResvConf: `session`, `style`, `flowspec`, `filterspec`, `policy`",
    detect: |occurrence, config| {
        report(
            occurrence,
            config,
            &[wire::Kind::ResvConf],
            &["style", "flowspec", "filterspec", "policy"],
        )
    },
    ..Event::PLAIN
};

static TEARDOWN: Event = Event {
    name: "rsvp/teardown",
    summary: "A PathTear or ResvTear: `session`",
    detect: |occurrence, config| {
        report(occurrence, config, &[wire::Kind::PathTear, wire::Kind::ResvTear], &[])
    },
    ..Event::PLAIN
};

pub(crate) static STATE_EXPIRATION: Event = Event {
    name: "rsvp/se",
    parameters: &[Argument::optional("sei", Kind::Integer(1, u32::MAX))],
    summary: "State was not refreshed for `sei` milliseconds, or else for the time-out of RFC 2205: `session`",
    detect: |occurrence, config| match *occurrence {
        Occurrence::RsvpExpired(id) => {
            Some(objects("session", [Session::from(id)], config).into_iter().collect())
        }
        _ => None,
    },
    ..Event::PLAIN
};

fn objects<T: Object>(
    name: &str,
    all: impl IntoIterator<Item = T>,
    config: &Config,
) -> Option<Parameter> {
    let mut bytes = Vec::new();
    for object in all {
        object.append_to(&mut bytes);
    }
    (!bytes.is_empty()).then(|| Parameter::new(name, write_octets(&bytes, config)))
}

pub(super) fn policy(name: &str, message: &Message, config: &Config) -> Option<Parameter> {
    objects(name, message.policy.iter().cloned().map(PolicyData), config)
}

/// The session, and those of `names` that the message has.
fn report(
    occurrence: &Occurrence<'_>,
    config: &Config,
    kinds: &[wire::Kind],
    names: &[&str],
) -> Option<Vec<Parameter>> {
    let Occurrence::Rsvp { message, effect, .. } = *occurrence else { return None };
    let (sender, flows) = (message.sender.as_ref(), message.flows.iter());
    // With FF there is one FLOWSPEC for each FILTER_SPEC, so that they can be paired again.
    let copies = |flow: &wire::Flow| {
        if message.style == Some(Style::FixedFilter) { flow.senders.len() } else { 1 }
    };
    let flowspecs = flows
        .clone()
        .flat_map(|flow| std::iter::repeat_n(flow.flowspec, copies(flow).min(MAX_SENDERS)));
    let parameter = |&name: &&str| match name {
        "session" => objects(name, [message.session], config),
        "stspec" => objects(name, sender?.tspec, config),
        "adspec" => objects(name, sender?.adspec.clone(), config),
        "errspec" => objects(name, message.error, config),
        "flowspec" => objects(name, flowspecs.clone().flatten().take(MAX_SENDERS), config),
        "filterspec" => objects(
            name,
            flows.clone().flat_map(|flow| flow.senders.clone()).take(MAX_SENDERS),
            config,
        ),
        "style" => {
            let (word, _) = STYLES.iter().find(|(_, style)| Some(*style) == message.style)?;
            Some(Parameter::new(name, Value::bare(word)))
        }
        _ => policy(name, message, config),
    };
    (kinds.contains(&message.kind) && effect != Effect::Refreshed)
        .then(|| ["session"].iter().chain(names).filter_map(parameter).collect())
}

static SEND_PATH: Signal = Signal {
    name: "rsvp/path",
    kind: SignalType::OnOff,
    parameters: &[
        SESSION,
        Argument::optional("stspec", OCTETS),
        Argument::optional("adspec", OCTETS),
        POLICY,
        Argument::optional("dttl", Kind::Integer(1, 255)),
        TIME,
    ],
    spelling: Spelling::Verified,
    summary: "Send and refresh a Path, or let a held one through",
    read: |arguments, config| {
        let read = Reader(arguments, config);
        let parameters = PathParameters {
            tspec: read.one("stspec")?,
            adspec: read.one("adspec")?,
            policy: read.policy()?,
            ttl: arguments.number("dttl").map(|ttl| ttl as u8),
            refresh: arguments.number("time"),
        };
        Ok(SignalAction::Rsvp(read.session()?, RsvpSignal::Path(parameters)))
    },
};

static SEND_RESV: Signal = Signal {
    name: "rsvp/resv",
    kind: SignalType::OnOff,
    parameters: &[
        SESSION,
        Argument::optional("style", Kind::Enumeration(&["FF", "SE", "WF"])),
        Argument::optional("flowspec", OCTETS),
        Argument::optional("filterspec", OCTETS),
        POLICY,
        Argument::optional("confirm", Kind::Boolean),
        TIME,
    ],
    spelling: Spelling::Verified,
    summary: "Send and refresh a Resv, or admit a held one",
    read: |arguments, config| {
        let read = Reader(arguments, config);
        let session = read.session()?;
        let parameters = ResvParameters {
            style: STYLES
                .iter()
                .find(|(word, _)| Some(*word) == arguments.text("style"))
                .map(|(_, style)| *style),
            flowspecs: read.all::<Flowspec>("flowspec", MAX_SENDERS)?,
            senders: read.all("filterspec", MAX_SENDERS)?,
            policy: read.policy()?,
            confirm: arguments.number("confirm") == Some(1),
            refresh: arguments.number("time"),
        };
        let is_fixed = matches!(parameters.style, None | Some(Style::FixedFilter));
        if parameters.flowspecs.len() > 1
            && !(is_fixed && parameters.flowspecs.len() == parameters.senders.len())
        {
            return refuse!(
                CONFLICTING_VALUES,
                "give one FLOWSPEC, or with FF one for each FILTER_SPEC"
            );
        } else if parameters.style == Some(Style::WildcardFilter) && !parameters.senders.is_empty()
        {
            return refuse!(CONFLICTING_VALUES, "the style WF takes no filterspec");
        } else if parameters
            .senders
            .iter()
            .any(|sender| sender.is_ipv6() != session.destination.is_ipv6())
        {
            return refuse!(
                CONFLICTING_VALUES,
                "filterspec and session are of different address families"
            );
        }
        Ok(SignalAction::Rsvp(session, RsvpSignal::Resv(parameters)))
    },
};

static RELEASE: Signal = Signal {
    name: "rsvp/release",
    kind: SignalType::Brief,
    parameters: &[
        SESSION,
        Argument::optional("mtype", Kind::Enumeration(&["PathTear", "ResvTear"])),
    ],
    spelling: Spelling::Verified,
    summary: "Tear down what the gateway sends, and refuse what it holds",
    read: |arguments, config| {
        let kind = |word| if word == "PathTear" { wire::Kind::Path } else { wire::Kind::Resv };
        Ok(SignalAction::Rsvp(
            Reader(arguments, config).session()?,
            RsvpSignal::Release(arguments.text("mtype").map(kind)),
        ))
    },
};

struct Reader<'a>(&'a Arguments, &'a Config);

impl Reader<'_> {
    fn all<T: Object>(&self, name: &str, most: usize) -> Result<Vec<T>, Fault> {
        match self.0.octets(name, self.1).as_deref().map(T::read_all) {
            None => Ok(Vec::new()),
            Some(Ok(all)) if (1..=most).contains(&all.len()) => Ok(all),
            Some(Ok(all)) => refuse!(
                UNSUPPORTED_VALUE,
                "{name} holds {} objects, and takes 1 to {most}",
                all.len()
            ),
            Some(Err(why)) => {
                refuse!(UNSUPPORTED_VALUE, "{name} is not a whole {} object: {why}", T::NAME)
            }
        }
    }

    fn one<T: Object>(&self, name: &str) -> Result<Option<T>, Fault> {
        Ok(self.all(name, 1)?.pop())
    }

    fn policy(&self) -> Result<Option<Vec<wire::RawObject>>, Fault> {
        let all: Vec<PolicyData> = self.all("policy", 64)?;
        Ok((!all.is_empty()).then(|| all.into_iter().map(|PolicyData(object)| object).collect()))
    }

    fn session(&self) -> Result<Session, Fault> {
        match self.one::<Session>("session")? {
            Some(session) if wire::is_unicast(session.destination.ip()) => Ok(session),
            _ => refuse!(UNSUPPORTED_VALUE, "session must have a unicast address"),
        }
    }
}
